"""Differentiating a batch of box-constrained problems beside cvxpylayers, and each backward mode's memory."""

import argparse
import os
import warnings

import networkx as nx
import numpy as np
import scipy.optimize
import torch
from measure import DEVICE, in_fresh_process, peak_megabytes, race, table

import torchdistopt as tdo

RING, ROWS, UNKNOWNS, COLUMNS, BOUND = nx.cycle_graph(4), 40, 20, 5, 0.2
TOLERANCES = [1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-9]
MODES = {
    "Unrolled": lambda solver, rounds: tdo.Unrolled(solver, rounds),
    "checkpoint=True": lambda solver, rounds: tdo.Unrolled(solver, rounds, checkpoint=True),
    "truncate=20": lambda solver, rounds: tdo.Unrolled(solver, rounds, truncate=20),
    "Implicit": lambda solver, rounds: tdo.Implicit(solver),
}


def data(batch):
    """A, C and the weights of a linear loss."""
    torch.manual_seed(0)
    shapes = (ROWS, UNKNOWNS), (ROWS, COLUMNS), (UNKNOWNS, COLUMNS)
    return [torch.randn(batch, *shape, dtype=torch.float64) for shape in shapes]


def least_squares(A, C):
    return tdo.LeastSquares(*(t.to(DEVICE).unflatten(1, (len(RING), -1)) for t in (A, C)))


def exact(A, C):
    """SciPy finds the active bounds, and the other entries have a closed form."""
    columns = []
    for a, targets in zip(A, C, strict=True):
        for c in targets.T:
            arrays = a.detach().numpy(), c.detach().numpy()
            side = scipy.optimize.lsq_linear(*arrays, (-BOUND, BOUND), "bvls", tol=1e-14).active_mask
            x, free = torch.from_numpy(BOUND * side), torch.from_numpy(np.flatnonzero(side == 0))
            part = a[:, free]
            columns.append(x.index_put((free,), torch.linalg.solve(part.T @ part, part.T @ (c - a @ x))))
    return torch.stack(columns).view(len(A), COLUMNS, UNKNOWNS).mT


def ours(tol):
    layer = tdo.Implicit(tdo.ADMM(RING, tol=tol))
    return lambda A, C: layer(tdo.Problem(least_squares(A, C), tdo.Box(-BOUND, BOUND))).x.cpu()


def peer(tol, mode):
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    A, C, X = cp.Parameter((ROWS, UNKNOWNS)), cp.Parameter((ROWS, COLUMNS)), cp.Variable((UNKNOWNS, COLUMNS))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ X - C)), [X >= -BOUND, X <= BOUND])
    layer = CvxpyLayer(problem, [A, C], [X])
    return lambda A, C: layer(A, C, solver_args={"eps": tol, "mode": mode})[0]


RIVALS = {
    "Implicit(ADMM), four agents": ours,
    "cvxpylayers, lsqr (its default)": lambda tol: peer(tol, "lsqr"),
    "cvxpylayers, dense": lambda tol: peer(tol, "dense"),
}


def speed(batch, accuracy, tolerances, repeats):
    """Each rival runs at its loosest tolerance that gives the accuracy, or else at its most accurate."""
    A, C, weights = data(batch)
    inputs = A.requires_grad_(), C.requires_grad_()

    def gradient(layer):
        found = torch.autograd.grad((weights * layer(*inputs)).sum(), inputs)
        return torch.cat([part.flatten() for part in found])

    truth, chosen = gradient(exact), []
    for build in RIVALS.values():
        trials = []
        for tol in tolerances:
            layer = build(tol)
            trials.append((float((gradient(layer) - truth).norm() / truth.norm()), tol, layer))
            if trials[-1][0] <= accuracy:
                break
        chosen.append(min(trials, key=lambda trial: trial[0]))
    times = race(*(lambda layer=layer: gradient(layer) for *_, layer in chosen), repeats=repeats)
    for name, (error, tol, _), time in zip(RIVALS, chosen, times, strict=True):
        yield name, f"{tol:.0e}", f"{error:.1e}", f"{time:.2f}", f"{time / times[0]:.1f}"


def memory(mode, rounds):
    """How far both passes raise the peak. A tolerance that is never met holds Implicit to its rounds."""
    A, C, _ = data(64)
    problem = tdo.Problem(least_squares(A.requires_grad_(), C))

    def peak_after(rounds):
        solver = tdo.DIGing(RING, tol=1e-30, max_rounds=rounds, progress=False)
        with warnings.catch_warnings(action="ignore", category=tdo.ConvergenceWarning):
            MODES[mode](solver, rounds)(problem).x.sum().backward()
        return torch.cuda.max_memory_allocated() / 1e6 if DEVICE.type == "cuda" else peak_megabytes()

    warm = peak_after(1)
    return peak_after(rounds) - warm


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--memory", nargs=2, metavar=("MODE", "ROUNDS"), help="print one cell of that table")
    options = parser.parse_args()
    if options.memory:
        print(f"{memory(options.memory[0], int(options.memory[1])):.0f}")
        return
    # glibc then returns freed tensors at once, so the peak is of live ones and not of holes in the heap.
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "65536"
    rounds, modes = ([50], ["checkpoint=True"]) if options.quick else ([100, 400, 1600], MODES)
    cells = ([mode, *(in_fresh_process(__file__, "--memory", mode, n)[0] for n in rounds)] for mode in modes)
    table("Peak megabytes above one round's, DIGing", ["mode", *(f"{n} rounds" for n in rounds)], cells)
    batch, repeats = (2, 1) if options.quick else (64, 3)
    table(
        f"Forward and backward, {batch} problems, to a gradient error of 1e-4",
        ["layer", "tolerance", "gradient error", "seconds", "ratio"],
        speed(batch, 1e-4, TOLERANCES, repeats),
    )


if __name__ == "__main__":
    main()
