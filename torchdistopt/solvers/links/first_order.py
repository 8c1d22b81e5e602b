"""What the first-order baselines share: a step that is safe, and the evidence of a proximal step."""

from typing import Any

import torch
from torch import Tensor

from ..._tensors import Scalar, dot, positive_or
from ..method import Context, Tunable
from ..solver import Solver
from ..stopping import Evidence


def first_order_step(x0: Tensor, run: Context, limit: float, agreement: float) -> Tensor:
    """A step of at most ``limit / L``, and no longer than the network can keep up with.

    Args:
        x0: Where to estimate the curvature.
        run: The run.
        limit: The longest αL that is safely stable on a fixed, undirected graph.
        agreement: Disagreement shrinks by about this over αL in each step.
    """
    network = run.network
    low, high = run.problem.curvature(x0)
    smoothness = positive_or(network.max(high), 1.0)
    low, high = positive_or(network.mean(torch.cat([low, high], -1)), smoothness * 1e-6).split(1, -1)
    if network.traits:  # values circle or lag, and a longer step would feed that
        limit = min(limit, network.spectrum.gap * network.pace)
    stable = limit / smoothness
    # The mean contracts by αμ, and the two rates should be equal.
    balanced = (agreement / (torch.maximum(low, high / 1000) * high)).sqrt()
    return balanced.clamp(stable / 100, stable)


class _Proximal(Solver):
    """A method whose state has ``x``, the result of a proximal step, and that step's ``force``."""

    tunable = {"step": Tunable(per_agent=False)}
    handles = frozenset({"nonsmooth", "sets", "private sets"})

    def evidence(self, state: Any, run: Context) -> Evidence:
        return Evidence(run.problem.gradient(state.x), state.force, dot(state.force, state.x))

    def _prox(self, v: Tensor, step: Scalar, state: Any, run: Context) -> tuple[Tensor, Tensor]:
        if not run.problem.proxes:
            return v, state.force
        x = run.problem.prox(v, step)
        return x, (v - x) / step
