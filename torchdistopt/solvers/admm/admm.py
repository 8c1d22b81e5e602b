"""Decentralized ADMM with a matrix penalty."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._tensors import dot
from ...network.triggers import Basis
from ..method import Context
from . import balance, metric
from .base import _ADMMBase
from .matrices import times, whitening


class ADMM(_ADMMBase):
    r"""Decentralized ADMM, for every term, set and constraint.

    Each edge pulls its two ends together with the penalty $P_{ij} = \rho\, w_{ij} (M_i + M_j) / 2$:

    $$
    \begin{aligned}
    x_i^+ &= \arg\min_x\; f_i(x) + \langle p_i, x \rangle
        + \tfrac12 \textstyle\sum_j \lVert x - (s_i + s_j)/2 \rVert^2_{P_{ij}} \\
    s_i^+ &= s_i + \gamma\, (x_i^+ - s_i) \\
    p_i^+ &= p_i + \tfrac{\gamma}{2} \textstyle\sum_j P_{ij} (x_i^+ - x_j^+)
    \end{aligned}
    $$

    $f_i$ includes the agent's regularizers and constraints. With $M = I$ and $\gamma = 1$ this is
    the textbook method (Shi, Ling, Yuan, Wu and Yin, 2014). By default $M_i$ is the network's mean
    Hessian, which the agents gossip along with their first messages. Neighbours therefore see
    $A_i^\top A_i$; a ``"diagonal"`` metric shows them only its diagonal, and ``"identity"`` nothing.

    For quadratic costs in float64, $A_i^\top C_i$ travels with the Hessian, and each agent goes on
    with the cost that it has heard. Gossip keeps the sum of the costs, so the optimum is the same,
    and costs that are nearly alike take a fraction of the rounds.

    Args:
        network: A ``Network``, or a networkx graph.
        step: The penalty $\rho$. By default it follows from the graph, and is corrected during
            the run if consensus and progress fall out of balance.
        relaxation: $\gamma$, between 0 and 2. By default 1.7, or less with compression or a trigger.
        metric: ``"hessian"`` (diagonal where a matrix would be too large), ``"diagonal"`` or
            ``"identity"``.
        local_steps: Sweeps of an agent's own splitting in each round, if it has constraints or
            non-smooth terms.
        **options: Those of every ``Solver``.
    """

    class State(NamedTuple):
        x: Tensor
        anchor: Tensor  # s
        spread: Tensor  # Σ_j P_ij (s_i − s_j) / ρ
        dual: Tensor  # p
        split: dict[str, Tensor]
        model: dict[str, Tensor]  # where the local Hessian was taken
        metric: dict[str, Any]
        balance: dict[str, Tensor]

    _rank = 10
    handles = frozenset({"nonsmooth", "sets", "private sets", "constraints", "compressed", "triggers"})

    def init(self, x0: Tensor, run: Context) -> State:
        zero = torch.zeros_like(x0)
        return self.State(x0, x0, zero, zero, *self._first_parts(x0, len(run.network.transport.heard), run))

    def step(self, state: State, run: Context) -> State:
        network, gamma, setup = run.network, run.values["relaxation"], metric.gossip_rounds(run.network)
        rho = run.values["step"] * state.balance["factor"]
        # With everyone's costs alike, an agent's own minimiser is the best place to go on from.
        restart = "hessian gained" in state.metric and run.iteration == setup + 1
        if restart:
            rho = rho * 1e-4
        model = self._model(state, run)
        edges, degree, subproblem = self._operators(state, model, rho, run)

        pull = state.dual + rho * (times(degree, state.x - state.anchor) + state.spread / 2)
        if "hessian gained" in state.metric:
            pull = pull + times(state.metric["hessian gained"], state.x) + state.metric["gradient gained"]
        x, split = subproblem.solve(state.x, pull, state.split, self.local_steps)

        phase = metric.phase(self.metric, run)
        gossip = metric.message(state.metric, subproblem.hessian, phase, run)
        # After a restart x has jumped, and an empty piece of set-up data has it sent in full.
        x_sent, *heard = network.exchange(
            x, extra=(x[..., :0],) if restart else gossip, bases=self._bases(state, run)
        )
        learnt = metric.listen(state.metric, gossip, heard, phase, run)
        renewed = learnt["metric"] is not state.metric["metric"]
        if renewed or restart:
            run.cache.clear()
            edges = metric.on_edges(learnt, network)

        gaps = network.arcs.differences(x_sent)
        tensions = times(edges, gaps)
        tension = network.arcs.collect(tensions)
        # Averages kept in another metric are of no use, so they start afresh.
        memory = 1.0 if renewed or restart or run.iteration == 0 else gamma
        anchor = torch.lerp(state.anchor, x_sent[: len(x)], memory)
        spread = torch.lerp(state.spread, tension, memory)
        dual = state.dual + gamma / 2 * rho * tension
        if renewed and "hessian gained" in learnt:
            dual = torch.zeros_like(dual)  # it made up for differences that are now gone

        scales = state.balance
        if self.given_step is None and balance.is_watching(setup, run):
            apart = network.arcs.collect(dot(gaps, tensions)) + subproblem.strain(x, split) / rho
            scales = self._balanced(state, x, apart, degree, setup, run)
        state = self.State(x, anchor, spread, dual, split, model, learnt, scales)
        if not self._floor_is_due(setup, run):
            return state
        state, changed = self._with_new_floor(state, run)
        tension = network.arcs.collect(times(metric.on_edges(state.metric, network), gaps))
        return state._replace(
            anchor=torch.where(changed, x_sent[: len(x)], anchor),
            spread=torch.where(changed, tension, spread),
        )

    def _edges(self, learnt: metric.Metric, run: Context) -> Tensor:
        return metric.on_edges(learnt, run.network)

    def _bases(self, state: State, run: Context) -> tuple[Basis, ...]:
        """Errors of coding count in the metric, or they would swamp the directions of high curvature."""
        if run.network.compress is None and self.trigger is None:
            return ()
        if "bases" not in run.cache:
            run.cache["bases"] = whitening(metric.in_force(state.metric))[:1]
        return run.cache["bases"]
