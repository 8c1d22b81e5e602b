"""How time and memory grow with agents, edges, batch and rounds."""

import argparse
from functools import partial

import networkx as nx
import torch
from measure import DEVICE, in_fresh_process, peak_megabytes, race, seconds, table

import torchdistopt as tdo

# Agents, neighbours of each, batch items, rounds.
GROWTH = {
    "DIGing": [
        (10_000, 2, 1, 100),
        (100_000, 2, 1, 100),
        (10_000, 20, 1, 100),
        (10_000, 2, 10, 100),
        (10_000, 2, 1, 1000),
    ],
    "ADMM": [
        (2000, 2, 1, 100),
        (20_000, 2, 1, 100),
        (2000, 20, 1, 100),
        (2000, 2, 10, 100),
        (2000, 2, 1, 1000),
    ],
}


def random_problem(*leading):
    generator = torch.Generator().manual_seed(0)
    A = torch.randn(*leading, 10, 10, generator=generator, dtype=torch.float64)
    C = torch.randn(*leading, 10, generator=generator, dtype=torch.float64)
    return A.to(DEVICE), C.to(DEVICE)


def one_run(method, agents, neighbours, batch, rounds):
    """Prints the seconds to set up, the milliseconds of a round, and the megabytes beyond the imports."""
    solver = getattr(tdo, method)
    before = peak_megabytes()
    graph = nx.circulant_graph(agents, range(1, neighbours // 2 + 1))
    problem = tdo.Problem(tdo.LeastSquares(*random_problem(batch, agents)))
    networks = []
    setup = seconds(lambda: networks.append(tdo.Network(graph)))
    setup += seconds(lambda: solver(networks[0], tol=None, max_rounds=0)(problem))
    runs = [partial(solver(networks[0], tol=None, max_rounds=n), problem) for n in (2, 2 + rounds)]
    idle, busy = race(*runs, repeats=2)
    print(f"{setup:.2f} {(busy - idle) / rounds * 1e3:.2f} {peak_megabytes() - before:.0f}")


def batch_against_loop(name, items, constraints):
    A, C = random_problem(items, 4)
    ring = nx.cycle_graph(4)

    def solve(a, c):
        assert tdo.solve(tdo.Problem(tdo.LeastSquares(a, c), constraints), ring).converged.all()

    together, apart = race(lambda: solve(A, C), lambda: list(map(solve, A, C)), repeats=2)
    return name, f"{together:.2f}", f"{apart:.2f}", f"{together / apart:.3f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--one", nargs=5, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        return one_run(options.one[0], *map(int, options.one[1:]))
    growth = {"DIGing": [(100, 2, 1, 10)]} if options.quick else GROWTH
    table(
        "Growth",
        ["method", "agents", "neighbours", "batch", "rounds", "set-up, s", "a round, ms", "memory, MB"],
        (
            (method, *(f"{n:,}" for n in size), *in_fresh_process(__file__, "--one", method, *size))
            for method, sizes in growth.items()
            for size in sizes
        ),
    )
    items = 4 if options.quick else 256
    table(
        f"{items} small problems",
        ["constraint", "as one batch, s", "one by one, s", "ratio"],
        (batch_against_loop(name, items, sets) for name, sets in (("none", []), ("box", [tdo.Box(0, 0.2)]))),
    )


if __name__ == "__main__":
    main()
