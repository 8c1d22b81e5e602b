r"""What each agent solves alone in a round of ADMM.

    minimise  f(x) + ⟨pull, x − x₀⟩ + ½‖x − x₀‖²_P + regularizers, within its sets and constraints.

A quadratic cost without constraints takes one linear solve. Otherwise the cost is replaced by its
quadratic model at x₀, and the constraints by their linearisation. A few sweeps of operator
splitting then solve that model, warm-started from the round before. All of it works on the
increment x − x₀, so the fixed point is exact even where the matrices are stale or rounded.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._tensors import Scalar, diagonal, dot, is_concrete, left_multiply, norm, positive_or
from ...problem.derivatives import jacobian
from ...problem.local import LocalProblem
from ...problem.local_constraints import LocalConstraints
from ..stopping import Evidence
from .hessian import lagrangian_gradient
from .matrices import Inverse, Symmetric, each_column, inverse, times

_RELAXATION = 1.6
_INEQUALITY_STIFFNESS = 3.0
_OVERSHOOT = 1.1
_DAMPING = (1.0, 0.5, 0.25, 2**-4, 2**-7, 2**-11, 2**-16)


def first_split(problem: LocalProblem, x: Tensor) -> dict[str, Tensor]:
    """The splitting's variables: a copy of ``x`` and a force for each prox, and the constraints'."""
    count = problem.constraints.count if problem.constraints else 0
    nothing = x.new_zeros(*x.shape[:2], count)
    split = {"multipliers": nothing, "slack": nothing}
    for index in range(len(problem.proxes)):
        split |= {f"copy {index}": x, f"force {index}": torch.zeros_like(x)}
    return split


def split_fits(problem: LocalProblem, x: Tensor, split: dict[str, Tensor]) -> bool:
    """Whether a saved split has the parts that this problem needs."""
    fresh = first_split(problem, x)
    return split.keys() == fresh.keys() and split["slack"].shape == fresh["slack"].shape


def split_estimate(problem: LocalProblem, x: Tensor, split: dict[str, Tensor]) -> Tensor:
    """The last prox's copy, which lies in its set and has its exact zeros."""
    return split[f"copy {len(problem.proxes) - 1}"] if problem.proxes else x


def split_evidence(problem: LocalProblem, x: Tensor, split: dict[str, Tensor]) -> Evidence:
    return Evidence(problem.gradient(x), *split_forces(problem, x, split))


def split_forces(problem: LocalProblem, x: Tensor, split: dict[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    """The ``force``, ``support`` and ``gap`` of an ``Evidence``."""
    force, support, gap = torch.zeros_like(x), torch.zeros_like(x[..., :1]), torch.zeros_like(x[..., :1])
    if problem.constraints is not None:
        force, support, gap = problem.constraints.forces(x, split["multipliers"])
    for index in range(len(problem.proxes)):
        copy, push = split[f"copy {index}"], split[f"force {index}"]
        force, support, gap = force + push, support + dot(push, copy), torch.maximum(gap, norm(x - copy))
    return force, support, gap


class _Rows(NamedTuple):
    """Linearised constraints ``J``, and Woodbury's update of the inverse by ``Jᵀ diag(stiffness) J``."""

    J: Tensor
    stiffness: Tensor
    correction: Tensor


class Subproblem:
    def __init__(self, problem: LocalProblem, hessian: Symmetric, penalty: Tensor, x: Tensor) -> None:
        self.problem, self.hessian, self.model = problem, hessian, hessian.plus(penalty)
        self.penalty = penalty
        self.inverse: Inverse = self.model.inverse()
        self.stiffness: list[Tensor] = []
        if problem.proxes:
            # Between an entry's curvature with the others fixed, and with the others free.
            entrywise = (self.model.diagonal() / self.inverse.diagonal).sqrt()
            overall = entrywise.log().mean(-1, keepdim=True).exp()
            total = torch.zeros_like(entrywise)
            for prox in problem.proxes:
                stiffness = entrywise if prox.separable else overall
                if prox.known is not None:
                    stiffness = torch.where(prox.known, stiffness, 1e-3 * stiffness)
                total = total + stiffness
                self.stiffness.append(each_column(stiffness, x))
            self.inverse = self.model.plus(total).inverse()
        constraints = problem.constraints
        self.rows: _Rows | None = None
        if constraints is not None and constraints.linear:
            self.rows = self._linearised(constraints, x)

    def solve(
        self, x: Tensor, pull: Tensor, split: dict[str, Tensor], sweeps: int
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """The next ``x``, given the gradient ``pull`` of the penalty at the current one."""
        move, split = self.move(x, self.problem.gradient(x) + pull, split, sweeps)
        if self.problem.constant_hessian:
            return x + move, split
        held = dot(move, times(self.penalty, move))
        return x + self.damping(x, move, split["multipliers"], _OVERSHOOT, held) * move, split

    def move(
        self, x: Tensor, gradient: Tensor, split: dict[str, Tensor], sweeps: int
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """The way from ``x`` to the minimiser of the quadratic model that has this gradient there."""
        if self.problem.proxes or self.problem.constraints:
            return self._sweep(x, gradient, dict(split), sweeps)
        return -self.inverse.apply(gradient), split

    def strain(self, x: Tensor, split: dict[str, Tensor]) -> Tensor:
        """How far ``x`` is from its own sets and constraints, squared and in the penalty's units."""
        total = torch.zeros_like(x[..., :1])
        for index, stiffness in enumerate(self.stiffness):
            gap = x - split[f"copy {index}"]
            total = total + dot(gap, stiffness * gap)
        if (constraints := self.problem.constraints) is not None:
            excess = constraints.excess(constraints(x))
            total = total + dot(excess, (self.rows or self._linearised(constraints, x)).stiffness * excess)
        return total

    def _sweep(
        self, x: Tensor, gradient: Tensor, split: dict[str, Tensor], sweeps: int
    ) -> tuple[Tensor, dict[str, Tensor]]:
        proxes, constraints = self.problem.proxes, self.problem.constraints
        steps = [1 / stiffness for stiffness in self.stiffness]
        copies = [split[f"copy {index}"] for index in range(len(proxes))]
        shifts = [split[f"force {index}"] * step for index, step in enumerate(steps)]
        if constraints is not None:
            rows = self.rows or self._linearised(constraints, x)
            values, slack, excess = constraints(x), split["slack"], split["multipliers"] / rows.stiffness
        for _ in range(
            sweeps if proxes or (constraints and constraints.has_inequalities) else min(sweeps, 2)
        ):
            descent = -gradient
            for stiffness, copy, shift in zip(self.stiffness, copies, shifts, strict=True):
                descent = torch.addcmul(descent, stiffness, copy - x - shift)
            move = self.inverse.apply(descent)
            if constraints is not None:
                move = move - left_multiply(
                    rows.correction, left_multiply(rows.J, move) + values - slack + excess
                )
                target = values + left_multiply(rows.J, move) + excess
                excess = constraints.excess(target)
                slack = target - excess
            for index, prox in enumerate(proxes):
                target = torch.lerp(copies[index], x + move, _RELAXATION) + shifts[index]
                copies[index] = prox.apply(target, steps[index])
                shifts[index] = target - copies[index]
        for index, stiffness in enumerate(self.stiffness):
            split |= {f"copy {index}": copies[index], f"force {index}": stiffness * shifts[index]}
        if constraints is not None:
            split |= {"slack": slack, "multipliers": rows.stiffness * excess}
        return move, split

    def _linearised(self, constraints: LocalConstraints, x: Tensor) -> _Rows:
        width = self.model.shift.shape[-1]
        by_column = constraints.linear and constraints.E is not None and constraints.E.shape[-1] == width
        J = constraints.E if by_column and constraints.E is not None else jacobian(constraints, x)[1]
        count, batch = J.shape[-2], max(J.shape[1], self.inverse.diagonal.shape[1])
        solved = self.inverse.apply(J.mT.flatten(-2).expand(-1, batch, -1)).unflatten(-1, (width, count))
        coupling = J @ solved
        equality = constraints.is_equality[..., :: constraints.count // count]
        # Many inequalities on few unknowns would together hold x fast, though most are slack.
        loose = _INEQUALITY_STIFFNESS / max(1.0, count / width)
        tight = torch.finfo(x.dtype).eps ** -0.2  # as stiff as dependent rows leave digits for
        give = positive_or(diagonal(coupling), 1.0) / torch.where(equality, tight, loose)
        correction = solved @ inverse(coupling + torch.diag_embed(give))
        return _Rows(J, each_column(1 / give, constraints.is_equality), correction)

    @torch.no_grad()
    def damping(
        self, x: Tensor, move: Tensor, multipliers: Tensor, overshoot: float, held: Scalar = 0.0
    ) -> Tensor:
        """The longest share of the move whose slope rises by at most ``overshoot`` times the model's.

        ``held`` is what a penalty adds to that rise over the whole move.
        """
        problem = self.problem
        gradient = lagrangian_gradient(problem, x, multipliers)
        rounding = 16 * torch.finfo(x.dtype).eps * dot(gradient.abs(), move.abs())
        allowed = overshoot * dot(move, self.model.times(move)) + rounding
        share = torch.zeros_like(allowed)
        for trial in _DAMPING:
            point = x + trial * move
            rise = dot(lagrangian_gradient(problem, point, multipliers) - gradient, move) + trial * held
            share = torch.where((share == 0) & (rise <= allowed) & problem.defined_at(point), trial, share)
            if x.is_cpu and is_concrete(x) and share.all():  # free on a CPU, but a GPU would wait
                break
        return share
