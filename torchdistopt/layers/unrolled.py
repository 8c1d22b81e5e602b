"""A fixed number of a solver's rounds as a layer, with its step sizes as parameters."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from .._options import check_count, check_number
from .._precision import full_precision
from .._tensors import is_concrete
from ..problem.problem import Problem
from ..solvers import facts
from ..solvers.result import Result
from ..solvers.run import Run
from ..solvers.solver import Solver
from ..solvers.status import Status
from .backward import Thrift
from .factors import Schedule, chosen, edges_of_arcs, first_logarithms, learnable


class Unrolled(nn.Module):
    r"""``rounds`` rounds of a solver, differentiable in the problem, in ``x0`` and in its own values.

    Each learned value is $v\,e^{\theta}$, where $v$ is what the solver would have used and $\theta$
    starts at zero. So an untrained layer is the plain solver, values stay positive, and a trained
    layer carries over to data in other units. Both directions of an edge share a factor, which
    keeps consensus a fixed point. After the trained rounds the solver's own values apply again.

    Args:
        solver: Any solver, such as ``DIGing(graph)``. Its ``tol`` and ``max_rounds`` are not used.
        rounds: Exchanges with the neighbours.
        learn: Names among the solver's step sizes, the mixing ``"weights"`` and a trigger's
            ``"gamma"``. All by default; ``()`` learns nothing.
        per: What has a value of its own, among ``"round"``, ``"agent"`` and ``"edge"``; ``()``
            shares each value. A value on which agents must agree stays common to them.
        checkpoint: Keep only every n-th state for the backward pass, and compute the others again.
            The gradient is the same. ``True`` takes the square root of the steps.
        truncate: Differentiate only this many last rounds.

    Attributes:
        log_factors: $\theta$ by name, of shape ``(steps or 1, agents or edges or 1)``.
    """

    def __init__(
        self,
        solver: Solver,
        rounds: int,
        *,
        learn: str | Iterable[str] | None = None,
        per: str | Iterable[str] = "round",
        checkpoint: bool | int = False,
        truncate: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(solver, Solver):
            raise TypeError(f"Unrolled takes a solver such as tdo.DIGing(graph), not {solver!r}.")
        check_count("rounds", rounds, least=solver.exchanges)
        if not isinstance(checkpoint, bool):
            check_count("checkpoint", checkpoint)
        if checkpoint and solver.network._transport.processes > 1:
            raise ValueError(
                "Checkpoints cannot replay messages across processes. Use truncate, or Implicit."
            )
        if truncate is not None:
            check_count("truncate", truncate, least=solver.exchanges)
        self.solver, self.rounds, self.checkpoint, self.truncate = solver, int(rounds), checkpoint, truncate
        names = learnable(solver)
        names = names if learn is None else chosen("name to learn", learn, names)
        self.per = chosen("per", per, ("round", "agent", "edge"))
        self._steps = self.rounds // solver.exchanges
        self.log_factors = first_logarithms(solver, names, self.per, self._steps)
        self._edges = edges_of_arcs(solver.network) if "weights" in names and "edge" in self.per else []
        solver.network._spectrum()  # now, because torch.compile cannot trace SciPy

    def forward(
        self,
        problem: Problem,
        x0: Any = None,
        state: dict[str, Any] | None = None,
        *,
        rounds: int | None = None,
        tol: float | None = None,
    ) -> Result:
        """Run the rounds on ``problem``.

        Args:
            problem: What to minimise.
            x0: The start. Zero by default.
            state: An earlier ``result.state``, to go on from the round at which it stopped.
            rounds: Another number of rounds than the layer was built for.
            tol: Stop each batch item once it is this accurate, and warn if it does not get there.
        """
        if rounds is not None:
            check_count("rounds", rounds, least=0)
        if tol is not None:
            check_number("tol", tol, high=1)
        call = (problem, x0, state, self.rounds if rounds is None else rounds, tol)
        if (transport := self.solver.network._transport).processes > 1:
            transport.agree({**facts.options(self), "rounds of this call": rounds, "tol of this call": tol})
        with full_precision():
            result = self._run(*call)
            if result.agents.requires_grad and is_concrete(result.agents):
                diverged = result._codes == Status.DIVERGED.value
                if diverged.any():
                    # Even a zero cotangent turns into NaN on its way back through an overflow.
                    return _with_gradients_of(self._run(*call, idle=diverged), result, diverged)
            return result

    def extra_repr(self) -> str:
        return f"rounds={self.rounds}, per={self.per}"

    def _run(
        self,
        problem: Problem,
        x0: Any,
        state: dict[str, Any] | None,
        rounds: int,
        tol: float | None,
        idle: Tensor | None = None,
    ) -> Result:
        solver, logarithms = self.solver, dict(self.log_factors.items())
        surrogate = torch.is_grad_enabled() and "gamma" in logarithms and logarithms["gamma"].requires_grad
        schedule = Schedule(solver, logarithms, self._steps, self._edges, surrogate)
        run = solver._start(problem, x0, state, schedule, list(logarithms.values()))
        if idle is not None:
            _keep_at_start(run, idle.reshape(1, -1, 1), schedule)
        thrifty = torch.is_grad_enabled() and (self.checkpoint or self.truncate)
        if thrifty:
            steps = min(rounds, self.truncate or rounds) // solver.exchanges
            stretch = math.isqrt(steps) if self.checkpoint is True else self.checkpoint
            cut = run.network.round + rounds - self.truncate if self.truncate else 0
            run.driver = Thrift(schedule, cut, stretch or None)
        result = run.loop(rounds, tol, int(solver.history), solver.progress or False)
        if thrifty:
            run.detach()  # checkpoints hold the run, so it must not hold their graph
        return result


def _keep_at_start(run: Run, idle: Tensor, schedule: Schedule) -> None:
    """Put the ``idle`` batch items back before every step, and count them as done."""
    first = run.state

    def adjust(run: Run) -> None:
        schedule(run)
        run.put_back(idle, first)

    run.adjust = adjust
    run.codes = idle * Status.CONVERGED.value


def _with_gradients_of(safe: Result, result: Result, diverged: Tensor) -> Result:
    """``result`` without gradients for the items that diverged, and ``safe`` for the others."""

    def pick(name: str) -> Tensor:
        failed, sound = getattr(result, name).detach(), getattr(safe, name)
        return torch.where(diverged.view(diverged.shape + (1,) * (sound.ndim - diverged.ndim)), failed, sound)

    picked: dict[str, Any] = {name: pick(name) for name in ("x", "agents", "broadcasts", "bytes")}
    return dataclasses.replace(result, **picked)
