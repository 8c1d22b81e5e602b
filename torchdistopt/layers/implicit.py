"""A problem's solution as a layer, differentiated through its optimality conditions."""

import copy
import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from .._precision import full_precision
from .._tensors import is_concrete, tree_map
from ..problem.layout import Layout
from ..problem.problem import Problem
from ..solvers import facts
from ..solvers.admm.admm import ADMM
from ..solvers.result import Result
from ..solvers.solve import solve
from ..solvers.solver import Solver
from ..solvers.status import ConvergenceWarning, Status, warn_of_failures
from .equations import with_derivative
from .optimality import Optimality, Solution

_SPLIT_TRAITS = {"nonsmooth", "sets", "constraints"}


class Implicit(nn.Module):
    """The solution of a problem, with its exact derivative in memory that does not grow with the rounds.

    The backward pass solves one more decentralized problem, a quadratic one, over the same network.
    The gradient depends on the solution alone, so a warm start leaves it right. A batch item that is
    infeasible or diverges gets no gradient, and a pass that does not converge warns.

    Args:
        solver: Any solver. If its ``tol`` is ``None``, the default one is used.
        backward: The solver of the backward pass, on the same network. By default ``solve`` picks
            one, with the ``tol`` and ``max_rounds`` of ``solver``, and an ADMM's ``metric``.
    """

    def __init__(self, solver: Solver, *, backward: Solver | None = None) -> None:
        super().__init__()
        for given in (solver, solver if backward is None else backward):
            if not isinstance(given, Solver):
                raise TypeError(f"Implicit takes a solver such as tdo.ADMM(graph), not {given!r}.")
        if backward is not None and _holdings(backward) != _holdings(solver):
            raise ValueError("backward has other agents than solver. Build both on the same network.")
        self.solver, self.backward = solver, backward

    @torch._disable_dynamo  # how long it runs depends on the data
    def forward(self, problem: Problem, x0: Any = None, state: dict[str, Any] | None = None) -> Result:
        """Solve ``problem``. The backward pass leaves its own ``Result`` in ``info["backward"]``."""
        network, transport = self.solver.network, self.solver.network._transport
        if transport.processes > 1:
            transport.agree(facts.options(self))
        if isinstance(problem, Problem) and "sampled" in problem._traits():
            raise ValueError(
                "Implicit needs exact gradients, which a Sampled objective does not give. "
                "Use Objective, or Unrolled."
            )
        with torch.no_grad():
            result = _to_convergence(self.solver)(problem, x0, state)
        if not torch.is_grad_enabled():
            return result

        with full_precision():
            if "matrix equation" in problem._traits():
                admm = ADMM(network, tol=self.solver.tol, max_rounds=self.solver.max_rounds, progress=False)
                return with_derivative(result, problem, network, Implicit(admm, backward=self.backward))
            start = result.state["run"]["start"]
            local = problem._bind(network.nodes, transport.local, start)
            layout = local.layout
            hidden = local.samples(start) if problem._has_functions() else []
            if not transport.track([start, *problem._tensors(), *hidden]):
                return result
            transport.release([])
            with torch.no_grad():
                solution, result = self._solution(problem, result, layout)
            conditions = Optimality(local, solution)
            residuals, info, sound = conditions.residuals(), result.info, ~_failed(result)

            def cotangents(v: Tensor) -> list[Tensor]:
                return conditions.cotangents(
                    torch.where(sound, v, 0.0), lambda adjoint: self._solve_adjoint(adjoint, layout, info)
                )

            # Every process takes part in the backward pass, even one whose data needs no gradient.
            anchor = start.new_zeros(()).requires_grad_()
            transport.track([anchor])
            x = _Attach.apply(cotangents, _private(result.agents, layout), anchor, *residuals)
            x, mean = transport.release([x], [transport.reduce(x.sum(0), "sum") / len(network)])
        return dataclasses.replace(result, x=mean.reshape(result.x.shape), agents=layout.public(x))

    def _solve(self, problem: Problem, x0: Tensor | None = None) -> Result:
        solver = _to_convergence(self.solver)
        options: dict[str, Any] = {"tol": solver.tol, "max_rounds": solver.max_rounds, "progress": False}
        if isinstance(solver, ADMM):
            return ADMM(solver.network, metric=solver.metric, strict=solver.strict, **options)(problem, x0)
        return solve(problem, solver.network, x0=x0, **options)

    def _solution(self, problem: Problem, result: Result, layout: Layout) -> tuple[Solution, Result]:
        """The solution with its forces, and the result with the cost of finding them."""
        found = result
        if problem._traits() & _SPLIT_TRAITS and "split" not in result.state["run"]["variables"]:
            # This method does not keep each constraint's force apart, so ADMM goes on from its answer.
            start = layout.public(result.state["run"]["start"])
            failed = layout.public(_failed(result).expand_as(layout.zeros()))
            found = self._solve(problem, torch.where(failed, start, result.agents))
            costs = ("rounds", "broadcasts", "bytes", "reductions")
            result = dataclasses.replace(result, **{n: getattr(result, n) + getattr(found, n) for n in costs})
        variables, failed = found.state["run"]["variables"], _failed(result) | _failed(found)
        split, start = variables.get("split", {}), result.state["run"]["start"]
        count = sum(key.startswith("copy ") for key in split)
        # A failed item stands at its start, where every function is finite.
        x, *copies = tree_map(
            lambda point: torch.where(failed, start, point),
            [_private(found.agents, layout), *(split[f"copy {k}"] for k in range(count))],
        )
        multipliers, *forces = tree_map(
            lambda force: torch.where(failed, 0.0, force),
            [split.get("multipliers", x[..., :0]), *(split[f"force {k}"] for k in range(count))],
        )
        return Solution(x, copies, forces, multipliers), result

    def _solve_adjoint(self, adjoint: Problem, layout: Layout, info: dict[str, Any]) -> Solution:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            result = (
                self._solve(adjoint) if self.backward is None else _to_convergence(self.backward)(adjoint)
            )
        solution, info["backward"] = self._solution(adjoint, result, layout)
        if is_concrete(result._codes):
            name = f"Implicit's backward pass ({result.info['solver']})"
            warn_of_failures(name, result._codes, result.rounds, layout.dtype, running_out_is_fine=False)
        return solution


class _Attach(torch.autograd.Function):
    """The estimates, as a function of the residuals of the conditions that they meet."""

    @staticmethod
    def forward(
        ctx: Any, cotangents: Callable[[Tensor], list[Tensor]], x: Tensor, anchor: Tensor, *residuals: Tensor
    ) -> Tensor:
        ctx.cotangents = cotangents
        return x.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, v: Tensor) -> Any:
        with full_precision():
            return None, None, None, *ctx.cotangents(v)


def _to_convergence(solver: Solver) -> Solver:
    if solver.tol is None:
        solver = copy.copy(solver)
        solver.tol = "auto"
    return solver


def _holdings(solver: Solver) -> tuple[list[Any], list[int]]:
    return list(solver.network.nodes), solver.network.local_agents


def _failed(result: Result) -> Tensor:
    """The items that have no solution to differentiate, ``(1, batch, 1)``."""
    codes = result._codes.reshape(1, -1, 1)
    return (codes == Status.DIVERGED.value) | (codes == Status.INFEASIBLE.value)


def _private(agents: Tensor, layout: Layout) -> Tensor:
    return agents.reshape(layout.batch, layout.agents, -1).transpose(0, 1).contiguous()
