"""ADMM in a form that lost and late messages cannot bias."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._tensors import dot
from ...network.triggers import Basis
from ..admm import balance
from ..admm.base import _ADMMBase
from ..admm.matrices import times, whitening
from ..admm.metric import Metric, in_force
from ..method import Context
from . import edge_metric


class RelaxedADMM(_ADMMBase):
    r"""Relaxed ADMM, for every term, set and constraint on any undirected network.

    For each neighbour $j$, agent $i$ keeps an anchor $a_{ij}$ and a force $\mu_{ij}$. It computes

    $$
    \begin{aligned}
    x_i^+ &= \arg\min_x\; f_i(x) + \textstyle\sum_j \langle \mu_{ij}, x \rangle
        + \tfrac12 \lVert x - a_{ij} \rVert^2_{P_{ij}} \\
    \lambda_{ij} &= \mu_{ij} + P_{ij}\, (x_i^+ - a_{ij})
    \end{aligned}
    $$

    and sends $x_i^+$ and $\lambda_{ij}$ to $j$. If and when they arrive, $j$ sets

    $$
    a_{ji}^+ = a_{ji} + \tfrac{\gamma}{2} (x_i^+ - a_{ji}), \qquad
    \mu_{ji}^+ = \mu_{ji} + \tfrac{\gamma}{2} (-\lambda_{ij} - \mu_{ji}).
    $$

    No sum over agents has to be kept, so a message that is missing only postpones an update. With
    $z = P a - \mu$ this is the method of Bastianello, Carli, Schenato and Todescato (IEEE TAC 66(6),
    2021). Keeping $a$ and $\mu$ apart doubles the message, but lets the penalty change during a run:
    it becomes $\rho\, w_{ij}$ times the network's mean Hessian, as in ``ADMM``, whose arguments it takes.
    """

    class State(NamedTuple):
        x: Tensor
        anchors: Tensor  # a
        forces: Tensor  # μ / w
        split: dict[str, Tensor]
        model: dict[str, Tensor]
        metric: dict[str, Any]
        balance: dict[str, Tensor]

    _rank = 12
    handles = frozenset(
        {"nonsmooth", "sets", "private sets", "constraints", "compressed", "lossy", "delayed", "changing"}
    )

    def init(self, x0: Tensor, run: Context) -> State:
        anchors = x0[run.network.given_arcs.receivers]
        rows = len(anchors) if run.network.agents > 1 else 1
        return self.State(x0, anchors, torch.zeros_like(anchors), *self._first_parts(x0, rows, run))

    def step(self, state: State, run: Context) -> State:
        network, arcs = run.network, run.network.standing_arcs
        rho, gamma = run.values["step"] * state.balance["factor"], run.values["relaxation"]
        model = self._model(state, run)
        edges, degree, subproblem = self._operators(state, model, rho, run)

        def forces_at(x: Tensor) -> Tensor:
            return state.forces + rho * times(edges, x - state.anchors)

        pull = arcs.collect(forces_at(state.x[arcs.receivers]))
        x, split = subproblem.solve(state.x, pull, state.split, self.local_steps)

        learnt = edge_metric.begin(self.metric, state.metric, subproblem.hessian, run)
        gossip, own = edge_metric.message(learnt, run), x[arcs.receivers]
        (other, force, *heard), receipt = network.swap(
            own, forces_at(own), extra=gossip, bases=self._bases(edges, run)
        )
        share = receipt.fresh.to(x.dtype) * (gamma / 2)
        anchors, forces = torch.lerp(state.anchors, other, share), torch.lerp(state.forces, -force, share)

        scales, setup = state.balance, edge_metric.gossip_rounds(network)
        if self.given_step is None and balance.is_watching(setup, run):
            gaps = (own - other) * receipt.fresh
            apart = arcs.collect(dot(gaps, times(edges, gaps))) / (network.pace * network.presence)
            scales = self._balanced(state, x, apart + subproblem.strain(x, split) / rho, degree, setup, run)
        if gossip:
            learnt = edge_metric.listen(learnt, gossip[0], heard[0], receipt, run)
            if learnt["metric"] is not state.metric["metric"]:
                run.cache.clear()
        state = self.State(x, anchors, forces, split, model, learnt, scales)
        return self._with_new_floor(state, run)[0] if self._floor_is_due(setup, run) else state

    def _edges(self, learnt: Metric, run: Context) -> Tensor:
        return in_force(learnt)[: len(run.network.given_arcs.receivers)]

    def _at_agents(self, rows: Tensor, run: Context) -> Tensor:
        arcs = run.network.given_arcs
        return arcs.collect(rows) / arcs.total(arcs.weights)

    def _bases(self, edges: Tensor, run: Context) -> tuple[Basis, ...]:
        if run.network.compress is None:
            return ()
        if "bases" not in run.cache:
            run.cache["bases"] = whitening(torch.cat([edges, edges]))  # for what leaves and what comes
        return run.cache["bases"]
