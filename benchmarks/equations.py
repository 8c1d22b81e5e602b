"""Matrix equations: the memory of a large one, and the matrix form against the vectorised form."""

import argparse

import networkx as nx
import torch
from measure import DEVICE, in_fresh_process, peak_megabytes, race, seconds, table

import torchdistopt as tdo

RING = nx.cycle_graph(10)
FIXED_ROUNDS = 100


def equation(size):
    """A, B and C for a square unknown, with half as many rows of A and columns of B again."""
    generator, long = torch.Generator().manual_seed(0), size * 3 // 2
    shapes = (long, size), (size, long), (long, long)
    return [torch.randn(shape, generator=generator, dtype=torch.float64).to(DEVICE) for shape in shapes]


def error(result, A, B, C):
    best = (torch.linalg.pinv(A) @ C @ torch.linalg.pinv(B)).flatten()
    return f"{(result.agents.flatten(1) - best).norm(dim=1).max() / best.norm():.0e}"


def one_run(method, size):
    before, data, results = peak_megabytes(), equation(size), []
    options = {} if method == "EquationGossip" else {"tol": None, "max_rounds": FIXED_ROUNDS}
    solver = getattr(tdo, method)(RING, **options)
    time = seconds(lambda: results.append(solver(tdo.MatrixEquation(*data, agents=len(RING)))))
    memory = torch.cuda.max_memory_allocated() / 1e6 if DEVICE.type == "cuda" else peak_megabytes() - before
    print(int(results[0].rounds), error(results[0], *data), f"{time:.1f}", f"{memory:.0f}")


def both_forms(size):
    """The vectorised form is given its rows of A ⊗ Bᵀ, which no agent could make from its own blocks."""
    A, B, C = equation(size)
    matrix = tdo.MatrixEquation(A, B, C, agents=len(RING))
    rows = torch.kron(A, B.T.contiguous()).tensor_split(len(RING))
    vectorised = tdo.Problem(tdo.LeastSquares(rows, C.flatten().tensor_split(len(RING))))
    results = [tdo.solve(problem, RING) for problem in (matrix, vectorised)]
    times = race(lambda: tdo.solve(matrix, RING), lambda: tdo.solve(vectorised, RING), repeats=2)
    for form, result, time in zip(("matrix", "vectorised"), results, times, strict=True):
        costs = int(result.rounds), f"{result.bytes / 1e6:.1f}", f"{time:.3f}", f"{time / times[0]:.1f}"
        yield f"{size} × {size}", form, error(result, A, B, C), *costs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        return one_run(options.one[0], int(options.one[1]))
    size = 8 if options.quick else 200
    methods = ["EquationGossip"] if options.quick else ["EquationGossip", "PrimalDual", "MirrorDescent"]
    table(
        f"A {size} × {size} unknown on a ring of ten; the published methods stop at {FIXED_ROUNDS} rounds",
        ["method", "rounds", "error", "seconds", "memory beyond the imports, MB"],
        ((method, *in_fresh_process(__file__, "--one", method, size)) for method in methods),
    )
    table(
        "solve on the matrix form and on the vectorised form",
        ["unknown", "form", "error", "rounds", "MB sent", "seconds", "time ratio"],
        (row for size in ([4] if options.quick else [8, 16, 28]) for row in both_forms(size)),
    )


if __name__ == "__main__":
    main()
