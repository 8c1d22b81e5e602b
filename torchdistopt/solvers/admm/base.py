"""What the forms of ADMM share: options, the local problem, and the correction of the penalty."""

from abc import abstractmethod
from typing import Any

import networkx as nx
import torch
from torch import Tensor

from ..._options import check_choice, check_count
from ..._tensors import Scalar, dot, is_concrete, norm
from ...network.network import Network
from ..method import Context, Tunable
from ..solver import Solver
from ..stopping import Evidence, Monitor
from . import balance, floor, metric
from .hessian import local_hessian
from .matrices import times
from .resolution import faint_curvature
from .subproblem import Subproblem, first_split, split_estimate, split_evidence, split_fits, split_forces

_CHEAP_WIDTH = 128
_STALE_ROUNDS = 8
_RELAXATION = 1.7


class _ADMMBase(Solver):
    """A state has the fields ``x``, ``split``, ``model``, ``metric`` and ``balance``."""

    tunable = {"step": Tunable(per_agent=False), "relaxation": Tunable(high=2, per_agent=False)}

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

    def auto_step(self, x0: Tensor, run: Context) -> Scalar:
        # The mean converges at 1 / (ρ · degree) and disagreement at ρλ₂, so these should be equal.
        spectrum = run.network.spectrum
        rho = 1 / (spectrum.gap * spectrum.degree) ** 0.5
        if self.metric != "identity":
            return rho
        hessian = local_hessian(run.problem, x0, first_split(run.problem, x0)["multipliers"])
        return rho * metric.mean_curvature(hessian, run.network)

    def auto_relaxation(self, x0: Tensor, run: Context) -> float:
        if run.network.compress is None and self.trigger is None:
            return _RELAXATION
        # Public copies lag by about 1 / fidelity rounds, and a longer step would overshoot.
        return min(1.0, 2 * run.network.fidelity(x0.shape[-1]))

    def estimate(self, state: Any, run: Context) -> Tensor:
        return split_estimate(run.problem, state.x, state.split)

    def evidence(self, state: Any, run: Context) -> Evidence:
        evidence = split_evidence(run.problem, state.x, state.split)
        if "free" not in state.metric:
            return evidence
        free = self._at_agents(state.metric["free"], run)
        return evidence._replace(faint=faint_curvature(run.problem, state.x, free))

    def monitor(self, x0: Tensor, run: Context) -> Monitor:
        return Monitor(run.problem, run.network, x0, preconditioned=self.metric != "identity")

    def can_resume(self, state: Any, run: Context) -> bool:
        """What was gossiped about a constant Hessian holds for that Hessian alone."""
        if not split_fits(run.problem, state.x, state.split):
            return False
        if not (run.problem.constant_hessian and "fingerprint" in state.model):
            return run.problem.constant_hessian == ("fingerprint" in state.model)
        if "hessian gained" in state.metric and state.x.dtype != torch.float64:
            return False
        now = local_hessian(run.problem, state.x, state.split["multipliers"]).fingerprint()
        change = norm(now - state.model["fingerprint"]) - 100 * torch.finfo(now.dtype).eps * norm(now)
        return not is_concrete(now) or bool((run.network.max(change) <= 0).all())

    @abstractmethod
    def _edges(self, learnt: metric.Metric, run: Context) -> Tensor:
        """The metric on each arc."""

    def _at_agents(self, rows: Tensor, run: Context) -> Tensor:
        """Each agent's own among the rows of a metric."""
        return rows[: run.problem.layout.agents]

    def _first_parts(self, x0: Tensor, rows: int, run: Context) -> tuple[dict[str, Any], ...]:
        """The split, the model, a metric with this many rows, and the balance."""
        split = first_split(run.problem, x0)
        model = {"x": x0, "multipliers": split["multipliers"]}
        hessian = local_hessian(run.problem, model["x"], model["multipliers"])
        if run.problem.constant_hessian:
            model["fingerprint"] = hessian.fingerprint()
        return split, model, metric.first(self.metric, hessian, rows, run), balance.first(x0)

    @torch.no_grad()
    def _balanced(
        self, state: Any, x: Tensor, apart: Tensor, degree: Tensor, gossip: int, run: Context
    ) -> dict[str, Tensor]:
        """The balance after a round that led to ``x`` and left this squared disagreement."""
        network, stride = run.network, self.auto_relaxation(x, run) / _RELAXATION
        moved, size = (dot(v, times(degree, v)) for v in (x - state.x, x))
        # Poor links shorten each round's move, and coding errors look like disagreement.
        moved = moved / (network.pace * network.presence * stride**2)
        scales = balance.update(state.balance, torch.cat([apart, moved, size], -1), gossip, stride, run)
        if scales["factor"] is not state.balance["factor"]:
            run.cache.clear()
        return scales

    def _floor_is_due(self, gossip: int, run: Context) -> bool:
        return self.given_step is None and self.metric != "identity" and floor.is_due(gossip, run)

    def _with_new_floor(self, state: Any, run: Context) -> tuple[Any, Tensor]:
        """The state after a review of the metric's floor, and the batch items that it changed."""
        force = split_forces(run.problem, state.x, state.split)[0]
        apart, height = floor.review(state.x, force, state.metric["unit"], run)
        learnt = {**state.metric, "floor": torch.where(apart, height, state.metric.get("floor", 0.0))}
        scales = {**state.balance, "factor": torch.where(apart, 1.0, state.balance["factor"])}
        run.cache.clear()
        return state._replace(metric=learnt, balance=scales), apart

    def _model(self, state: Any, run: Context) -> dict[str, Tensor]:
        """Where the local Hessian is taken: anew in each round, unless it is constant or large."""
        costly = state.x.shape[-1] > _CHEAP_WIDTH and run.iteration > _STALE_ROUNDS
        if run.problem.constant_hessian or (costly and run.iteration % _STALE_ROUNDS):
            return state.model
        run.cache.pop("subproblem", None)
        return {"x": state.x, "multipliers": state.split["multipliers"]}

    def _operators(
        self, state: Any, model: dict[str, Tensor], rho: Tensor, run: Context
    ) -> tuple[Tensor, Tensor, Subproblem]:
        """The metric on each arc, its weighted sum at each agent, and the factorised local problem."""
        cache = run.cache
        if "edges" not in cache:
            cache["edges"] = self._edges(state.metric, run)
            # A lone agent has no edge, and is held to its own last step instead.
            lone = run.network.agents == 1
            cache["degree"] = (
                state.metric["metric"] / 10 if lone else run.network.standing_arcs.collect(cache["edges"])
            )
        if "subproblem" not in cache:
            penalty = cache["degree"] * (rho if cache["degree"].ndim == 3 else rho.unsqueeze(-1))
            if "hessian gained" in state.metric:
                penalty = penalty + state.metric["hessian gained"]
            cache["subproblem"] = Subproblem(
                run.problem, local_hessian(run.problem, model["x"], model["multipliers"]), penalty, state.x
            )
        return cache["edges"], cache["degree"], cache["subproblem"]
