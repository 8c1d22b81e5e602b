"""The time of a DIGing round, beside a hand-batched NumPy loop and tvopt."""

import argparse

import networkx as nx
import numpy as np
import scipy.sparse
import torch
from measure import DEVICE, race, seconds, table
from threadpoolctl import threadpool_limits
from tvopt import costs, distributed_solvers, networks

import torchdistopt as tdo

ROWS, UNKNOWNS, STEP = 20, 50, 1e-4


def numpy_loop(A, b, W, rounds):
    x = np.zeros((len(A), UNKNOWNS))
    transposed = A.transpose(0, 2, 1)

    def gradient(x):
        return (transposed @ (A @ x[..., None] - b[..., None]))[..., 0]

    y = g = gradient(x)
    for _ in range(rounds):
        x = W @ x - STEP * y
        g, previous = gradient(x), g
        y = W @ y + g - previous
    return x


def tvopt_problem(A, b, ring):
    """tvopt has no DIGing. Its Aug-DGM does the same work: one gradient and two mixings."""
    local = [costs.Quadratic(a.T @ a, -(a.T @ c)[:, None]) for a, c in zip(A, b, strict=True)]
    return {"f": costs.SeparableCost(local), "network": networks.Network(nx.to_numpy_array(ring))}


def measure(agents, rounds):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(agents, ROWS, UNKNOWNS)), rng.normal(size=(agents, ROWS))
    ring = nx.cycle_graph(agents)
    W = tdo.Network(ring).mixing_matrix().numpy()
    W = W if agents < 50 else scipy.sparse.csr_array(W)
    problem = tdo.Problem(tdo.LeastSquares(A, b)).to(DEVICE)
    eager, compiled = (tdo.DIGing(ring, step=STEP, tol=None, max_rounds=rounds) for _ in range(2))
    compiled.compile()
    first = seconds(lambda: compiled(problem))
    for solver in (eager, compiled):
        np.testing.assert_allclose(solver(problem).agents.cpu(), numpy_loop(A, b, W, rounds), atol=1e-9)
    peer, few = tvopt_problem(A, b, ring), max(2, rounds // 50)
    *times, slow = race(
        lambda: numpy_loop(A, b, W, rounds),
        lambda: eager(problem),
        lambda: compiled(problem),
        lambda: distributed_solvers.aug_dgm(peer, STEP, num_iter=few),
        repeats=7,
    )
    loop, plain, fused = (time / rounds for time in times)
    building = first - times[2]
    pays = f"{building / (plain - fused):,.0f}" if fused < plain else "never"
    ratios = (f"{time / loop:.2f}" for time in (plain, fused, slow / few))
    return f"{agents:,}", f"{loop * 1e6:.0f}", *ratios, f"{building:.0f}", pays


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    sizes = [(20, 100)] if quick else [(20, 8000), (200, 2000), (2000, 200)]
    header = ["agents", "NumPy, µs", "eager", "compiled", "tvopt", "compile time, s", "pays after rounds"]
    for threads in (1,) if quick else (1, 2):
        torch.set_num_threads(threads)
        with threadpool_limits(threads):
            title = f"A round over NumPy's, {threads} thread{'s' * (threads > 1)}"
            table(title, header, (measure(*size) for size in sizes))


if __name__ == "__main__":
    main()
