"""Decentralized ADMM with a matrix penalty."""

from typing import Any, NamedTuple

import networkx as nx
import torch
from torch import Tensor

from ..._options import check_choice, check_count
from ..._tensors import Scalar, dot, is_concrete, norm
from ...network.network import Network
from ..method import Context, Tunable
from ..solver import Solver
from ..stopping import Evidence, Monitor
from . import balance, metric
from .hessian import local_hessian
from .matrices import times
from .subproblem import Subproblem, first_split, split_estimate, split_evidence

_CHEAP_WIDTH = 128
_STALE_ROUNDS = 8


class ADMM(Solver):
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
        relaxation: $\gamma$, between 0 and 2.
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

    tunable = {"step": Tunable(per_agent=False), "relaxation": Tunable(high=2, per_agent=False)}
    _rank = 10
    handles = frozenset({"nonsmooth", "sets", "private sets", "constraints"})

    def __init__(
        self,
        network: Network | nx.Graph,
        *,
        step: Scalar | None = None,
        relaxation: Scalar | None = None,
        metric: str = "hessian",
        local_steps: int = 20,
        **options: Any,
    ) -> None:
        super().__init__(network, step=step, relaxation=relaxation, **options)
        check_choice("metric", metric, ("hessian", "diagonal", "identity"))
        check_count("local_steps", local_steps)
        self.metric, self.local_steps = metric, local_steps

    def init(self, x0: Tensor, run: Context) -> State:
        split, zero = first_split(run.problem, x0), torch.zeros_like(x0)
        model = {"x": x0, "multipliers": split["multipliers"]}
        hessian = local_hessian(run.problem, model["x"], model["multipliers"])
        first_metric = metric.first(self.metric, hessian, run.network)
        if run.problem.constant_hessian:
            model["fingerprint"] = hessian.fingerprint()
        return self.State(x0, x0, zero, zero, split, model, first_metric, balance.first(x0))

    def step(self, state: State, run: Context) -> State:
        network, gamma = run.network, run.values["relaxation"]
        rho = run.values["step"] * state.balance["factor"]
        # With everyone's costs alike, an agent's own minimiser is the best place to go on from.
        restart = "hessian gained" in state.metric and run.iteration == metric.gossip_rounds(network) + 1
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
        x_sent, *heard = network.exchange(x, extra=gossip)
        learnt = metric.listen(state.metric, gossip, heard, phase, network)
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
        if self.given_step is None and balance.is_watching(run):
            with torch.no_grad():
                apart = network.arcs.collect(dot(gaps, tensions)) + subproblem.strain(x, split) / rho
                sizes = [dot(v, times(degree, v)) for v in (x - state.x, x)]
                scales = balance.update(scales, apart, *sizes, run)
            if scales["factor"] is not state.balance["factor"]:
                run.cache.clear()
        return self.State(x, anchor, spread, dual, split, model, learnt, scales)

    def auto_step(self, x0: Tensor, run: Context) -> Scalar:
        # The mean converges at 1 / (ρ · degree) and disagreement at ρλ₂, so these should be equal.
        spectrum = run.network.spectrum
        rho = 1 / (spectrum.gap * spectrum.degree) ** 0.5
        if self.metric != "identity":
            return rho
        hessian = local_hessian(run.problem, x0, first_split(run.problem, x0)["multipliers"])
        return rho * metric.mean_curvature(hessian, run.network)

    def auto_relaxation(self, x0: Tensor, run: Context) -> float:
        return 1.7

    def estimate(self, state: State, run: Context) -> Tensor:
        return split_estimate(run.problem, state.x, state.split)

    def evidence(self, state: State, run: Context) -> Evidence:
        return split_evidence(run.problem, state.x, state.split)

    def monitor(self, x0: Tensor, run: Context) -> Monitor:
        return Monitor(run.problem, run.network, x0, preconditioned=self.metric != "identity")

    def can_resume(self, state: State, run: Context) -> bool:
        """What was gossiped about a constant Hessian holds for that Hessian alone."""
        fresh = first_split(run.problem, state.x)
        if state.split.keys() != fresh.keys() or state.split["slack"].shape != fresh["slack"].shape:
            return False
        if not (run.problem.constant_hessian and "fingerprint" in state.model):
            return run.problem.constant_hessian == ("fingerprint" in state.model)
        if "hessian gained" in state.metric and state.x.dtype != torch.float64:
            return False
        now = local_hessian(run.problem, state.x, state.split["multipliers"]).fingerprint()
        change = norm(now - state.model["fingerprint"]) - 100 * torch.finfo(now.dtype).eps * norm(now)
        return not is_concrete(now) or bool((run.network.max(change) <= 0).all())

    def _model(self, state: State, run: Context) -> dict[str, Tensor]:
        """Where the local Hessian is taken: anew in each round, unless it is constant or large."""
        costly = state.x.shape[-1] > _CHEAP_WIDTH and run.iteration > _STALE_ROUNDS
        if run.problem.constant_hessian or (costly and run.iteration % _STALE_ROUNDS):
            return state.model
        run.cache.pop("subproblem", None)
        return {"x": state.x, "multipliers": state.split["multipliers"]}

    def _operators(
        self, state: State, model: dict[str, Tensor], rho: Tensor, run: Context
    ) -> tuple[Tensor, Tensor, Subproblem]:
        """The metric on each arc, its weighted sum at each agent, and the factorised local problem."""
        cache = run.cache
        if "edges" not in cache:
            cache["edges"] = metric.on_edges(state.metric, run.network)
            # A lone agent has no edge, and is held to its own last step instead.
            lone = run.network.agents == 1
            cache["degree"] = (
                state.metric["metric"] / 10 if lone else run.network.arcs.collect(cache["edges"])
            )
        if "subproblem" not in cache:
            penalty = cache["degree"] * (rho if cache["degree"].ndim == 3 else rho.unsqueeze(-1))
            if "hessian gained" in state.metric:
                penalty = penalty + state.metric["hessian gained"]
            cache["subproblem"] = Subproblem(
                run.problem, local_hessian(run.problem, model["x"], model["multipliers"]), penalty, state.x
            )
        return cache["edges"], cache["degree"], cache["subproblem"]
