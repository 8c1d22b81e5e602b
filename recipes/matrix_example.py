"""The equation AXB = C that Wang and Cheng (Kybernetika 57(2), 2021) solve on a ring of ten agents."""

import argparse

import networkx as nx
import numpy as np

import torchdistopt as tdo

A = np.array([[2, 1], [4, 3], [1, 3], [2, 4], [3, 1], [0, 5], [3, 0], [2, 1], [3, 2], [5, 2]], dtype=float)
B = np.array([[1, -1], [2, 1], [3, 1], [2, 3], [2, 1], [3, 1], [1, 2], [2, 3], [5, 1], [1, 4]], dtype=float)
C = np.array([[0, 0], [2, 1], [3, 5], [1, 4], [1, 2], [3, 2], [2, 4], [2, 1], [1, 3], [2, 4]], dtype=float)
SOLUTION = np.linalg.pinv(A) @ C @ np.linalg.pinv(B)
PROBLEM, RING = tdo.MatrixEquation(A, B, C, agents=10), nx.cycle_graph(10)
ACCURACY = 1e-6


def read_options(description, output):
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("--output", default=output, help="where to save the figure")
    parser.add_argument("--quick", action="store_true", help="a few rounds, only to see that it runs")
    return parser.parse_args()


def compare(method, paper_steps, iterations, quick):
    """Run ``method`` with the paper's steps and with its own, and ``solve``, and print what each needs."""
    name, common = method.__name__, {"tol": None, "history": 10}
    budgets = [method.exchanges * (100 if quick else count) for count in iterations]
    results = {
        f"{name}, paper's steps": method(RING, **paper_steps, **common, max_rounds=budgets[0])(PROBLEM),
        f"{name}, no options": method(RING, **common, max_rounds=budgets[1])(PROBLEM),
        "solve": tdo.solve(PROBLEM, RING, history=True),
    }
    print(f"{'':30}{f'rounds to {ACCURACY:g}':>16}{'bytes by then':>16}{'last error':>12}")
    for label, result in results.items():
        history = result.history
        errors = history.error(SOLUTION)
        settled = int((errors > ACCURACY).nonzero().max()) + 1  # the error does not fall monotonically
        costs = [f"{c[settled]:,d}" if settled < len(c) else "-" for c in (history.rounds, history.bytes)]
        print(f"{label:30}{costs[0]:>16}{costs[1]:>16}{errors[-1]:12.1e}")
    return results
