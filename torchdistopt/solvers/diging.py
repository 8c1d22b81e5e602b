"""Gradient tracking."""

from typing import Any, NamedTuple

import networkx as nx
import torch
from torch import Tensor

from .._tensors import Scalar, descend_, positive_or
from ..network.network import Network
from .method import Context, Tunable
from .solver import Solver


class DIGing(Solver):
    r"""Gradient tracking for smooth problems without constraints.

    Each agent descends along $y_i$, its running estimate of the network's mean gradient:

    $$
    \begin{aligned}
    x_i^+ &= x_i + \textstyle\sum_j w_{ij} (\tilde x_j - \tilde x_i) - \alpha\, y_i \\
    g_i^+ &= (1 - \beta)\, g_i + \beta\, \nabla f_i(x_i^+) \\
    y_i^+ &= y_i + \textstyle\sum_j w_{ij} (\tilde y_j - \tilde y_i) + g_i^+ - g_i
    \end{aligned}
    $$

    It starts from $y = g = \beta \nabla f(x)$. A tilde marks what an agent sent last. With
    $\beta = 1$ and no trigger this is DIGing (Nedić, Olshevsky and Shi, 2017).

    Args:
        network: A ``Network``, or a networkx graph.
        step: $\alpha$. By default it follows from the agents' curvature and the graph.
        beta: The weight $\beta$ of the new gradient, 1 by default.
        **options: Those of every ``Solver``.
    """

    class State(NamedTuple):
        x: Tensor
        g: Tensor
        y: Tensor

    tunable = {"step": Tunable(), "beta": Tunable(high=2)}
    stationary = True
    handles = frozenset({"triggers"})

    def __init__(
        self,
        network: Network | nx.Graph,
        *,
        step: Scalar | None = None,
        beta: Scalar | None = None,
        **options: Any,
    ) -> None:
        super().__init__(network, step=step, beta=beta, **options)

    def init(self, x0: Tensor, run: Context) -> State:
        g = run.values["beta"] * run.problem.gradient(x0)
        return self.State(x0, g, g)

    def step(self, state: State, run: Context) -> State:
        network, alpha, beta = run.network, run.values["step"], run.values["beta"]
        x_sent, y_sent = network.exchange(state.x, state.y)
        x = descend_(network.mix(state.x, x_sent), alpha, state.y)
        g = run.problem.gradient(x)
        if not isinstance(beta, float) or beta != 1:
            g = torch.lerp(state.g, g, beta)
        y = network.mix(state.y, y_sent).add_(g - state.g)
        return self.State(x, g, y)

    def auto_step(self, x0: Tensor, run: Context) -> Tensor:
        return tracking_step(x0, run)

    def auto_beta(self, x0: Tensor, run: Context) -> float:
        return 1.0


def tracking_step(x0: Tensor, run: Context) -> Tensor:
    """A step that is stable, and no longer than the network can keep up with."""
    network, spectrum = run.network, run.network.spectrum
    if spectrum.radius > 2 - 1e-6:
        raise ValueError(
            "With these weights gossip oscillates for ever. Let every agent keep some weight for itself."
        )
    low, high = run.problem.curvature(x0)
    smoothness = positive_or(network.max(high), 1.0)
    low, high = positive_or(network.mean(torch.cat([low, high], -1)), smoothness * 1e-6).split(1, -1)
    # The fastest mode of a quadratic is stable while αL < (1 + λmin(W))² / 2.
    stable = 0.4 * (2 - spectrum.radius) ** 2 / smoothness
    # The mean contracts by αμ and disagreement by λ₂² / (αL), so these should be equal.
    balanced = spectrum.gap / (torch.maximum(low, high / 1000) * high).sqrt()
    return balanced.clamp(stable / 100, stable)
