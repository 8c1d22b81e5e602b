"""The cost of a step of PrimalDualFlow beside a call of odeint, and its three ways to communicate.

python benchmarks/flow.py [--quick]
"""

import sys
from functools import partial

import networkx as nx
import torch
from measure import DEVICE, race, table
from torchdiffeq import odeint

import torchdistopt as tdo

QUICK = "--quick" in sys.argv
STEPS, REPEATS = (5, 1) if QUICK else (500, 5)
MODES = {
    "sampled, euler": {},
    "sampled, rk4": {"method": "rk4"},
    "continuous, euler": {"communication": "continuous"},
    "continuous, dopri5": {"communication": "continuous", "method": "dopri5"},
    "exact, dopri5": {"communication": "exact"},
}


def data(agents):
    generator = torch.Generator().manual_seed(0)
    shapes = [(agents, 20, 8), (agents, 20, 3)]
    return [torch.randn(shape, generator=generator, dtype=torch.float64).to(DEVICE) for shape in shapes]


def boxed(A, C):
    return tdo.Problem(tdo.LeastSquares(A, C), tdo.Box(-0.1, 0.1))


def odeint_steps(A, C, laplacian):
    """The bare flow with no trigger, as one would write it: a call of odeint for each sample."""
    gram, moment, times = A.mT @ A, A.mT @ C, A.new_tensor([0.0, 0.1])

    def rate(t, y):
        x, v = y
        aim = x - 0.01 * (gram @ x - moment + v + tension)
        return torch.stack([2 * (aim.clamp(-0.1, 0.1) - x), tension])

    y = A.new_zeros(2, *moment.shape)
    with torch.inference_mode():
        for _ in range(STEPS):
            tension = (laplacian @ y[0].flatten(1)).view_as(moment)
            y = odeint(rate, y, times, method="euler")[-1]


def step_costs():
    for agents in [4] if QUICK else [4, 20, 200]:
        (A, C), ring = data(agents), nx.cycle_graph(agents)
        laplacian = A.new_tensor(nx.laplacian_matrix(ring).toarray())
        solver = tdo.PrimalDualFlow(ring, tol=None, max_rounds=STEPS)
        ours, peer = race(
            partial(solver, boxed(A, C)), partial(odeint_steps, A, C, laplacian), repeats=REPEATS
        )
        yield agents, f"{1e6 * ours / STEPS:.0f}", f"{1e6 * peer / STEPS:.0f}", f"{ours / peer:.2f}"


def modes():
    problem, ring = boxed(*data(6)), nx.cycle_graph(6)
    optimum = tdo.solve(problem, ring).x
    budget = {"tol": None, "max_rounds": 14} if QUICK else {"tol": 1e-5}
    for name, options in MODES.items():
        result = tdo.PrimalDualFlow(ring, history=10**6, **budget, **options)(problem)
        error, seconds = result.history.error(optimum)[-1], result.history.seconds[-1]
        sent = result.broadcasts.double().mean()
        yield name, f"{error:.0e}", int(result.rounds), f"{sent:.0f}", f"{seconds:.2f}"


if __name__ == "__main__":
    table(
        "A step of the flow",
        ["agents", "ours with triggers, µs", "odeint without, µs", "ratio"],
        step_costs(),
    )
    table("Ways to communicate", ["mode", "error", "rounds", "broadcasts per agent", "seconds"], modes())
