"""Every agent's own equalities and inequalities, as one function ``h``."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._tensors import dot, left_multiply, norm, ratio
from .constraints import Linear, Nonlinear
from .derivatives import jacobian, pullback
from .layout import Layout


class LocalConstraints:
    """``h(x) = 0`` where ``is_equality``, else ``h(x) ≤ 0``, with ``h`` of shape ``(agents, batch, count)``.

    The linear constraints come first, as ``E X − b``. Each agent has only the rows it knows,
    filled up with zeros, so a thousand private rows cost each agent one.
    """

    def __init__(self, constraints: Sequence[Linear | Nonlinear], layout: Layout) -> None:
        self.layout = layout
        self.columns = math.prod(layout.shape[1:])
        self.E: Tensor | None = None
        kinds = []
        if linear := [c for c in constraints if isinstance(c, Linear)]:
            self.E, self.b, equal_rows = _stack_linear(linear, layout)
            kinds.append(equal_rows.repeat_interleave(self.columns, dim=-1))
        self.functions: list[Callable[[Tensor], Tensor]] = []
        for constraint in constraints:
            if isinstance(constraint, Nonlinear):
                self.functions.append(_known_only(constraint, layout))
                values = self.functions[-1](layout.zeros())[:, :1]
                kinds.append(torch.full_like(values, constraint.equality, dtype=torch.bool))
        self.is_equality = torch.cat(kinds, -1)
        self.count = self.is_equality.shape[-1]
        self.linear = not self.functions
        self.has_inequalities = not all(constraint.equality for constraint in constraints)

    def __call__(self, x: Tensor) -> Tensor:
        parts = [] if self.E is None else [left_multiply(self.E, x) - self.b]
        return torch.cat(parts + [fn(x) for fn in self.functions], -1)

    def linearize(self, x: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """``h(x)`` and the map ``μ ↦ ∇h(x)ᵀμ``."""
        E = self.E
        if self.linear and E is not None:
            return self(x), lambda multipliers: left_multiply(E.mT, multipliers)
        return pullback(self, x)

    def gradient_norms(self, x: Tensor) -> Tensor:
        """``‖∇h‖`` for every entry of ``h``."""
        norms = [norm(jacobian(fn, x)[1])[..., 0] for fn in self.functions]
        if self.E is not None:
            rows = norm(self.E)[..., 0].repeat_interleave(self.columns, dim=-1)
            norms.insert(0, rows.expand(-1, x.shape[1], -1))
        return torch.cat(norms, -1)

    def excess(self, values: Tensor) -> Tensor:
        """What is left of ``values`` after the nearest allowed value is taken away."""
        return torch.where(self.is_equality, values, values.clamp(min=0))

    def forces(self, x: Tensor, multipliers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The force ``∇hᵀμ``, its support over the feasible set, and the gap in complementarity."""
        values, transposed = self.linearize(x)
        force = transposed(multipliers)
        gaps = ratio(torch.where(multipliers != 0, values.abs(), 0.0), self.gradient_norms(x))
        return force, dot(force, x) - dot(multipliers, values), gaps.amax(-1, keepdim=True)

    def distance(self, x: Tensor) -> Tensor:
        """How far each agent is from its worst constraint, to first order."""
        return ratio(self.excess(self(x)).abs(), self.gradient_norms(x)).amax(-1, keepdim=True)


def _stack_linear(constraints: Sequence[Linear], layout: Layout) -> tuple[Tensor, Tensor, Tensor]:
    """Each agent's rows of ``E`` and ``b``, and which of them are equalities."""
    Es, bs = zip(*(c._bind(layout) for c in constraints), strict=True)
    rows: list[list[int]] = [[] for _ in layout.local]
    counts = [0] * len(layout.nodes)  # of all agents, so that every process fills up alike
    equal = [False]  # row 0 of the pool is the zero row that fills up
    for constraint, E in zip(constraints, Es, strict=True):
        for agent in layout.members(constraint.known_to):
            rows[agent] += range(len(equal), len(equal) + E.shape[2])
        for agent in layout.whole.members(constraint.known_to):
            counts[agent] += E.shape[2]
        equal += [constraint.equality] * E.shape[2]
    most = max(1, *counts)
    index = torch.tensor([own + [0] * (most - len(own)) for own in rows], device=layout.device)

    def deal(blocks: Sequence[Tensor]) -> Tensor:
        batch = max(block.shape[1] for block in blocks)
        pool = torch.cat([block[0].expand(batch, -1, -1) for block in blocks], 1)
        return torch.nn.functional.pad(pool, (0, 0, 1, 0))[:, index].transpose(0, 1)

    return deal(Es), deal(bs).flatten(-2), torch.tensor(equal, device=layout.device)[index][:, None]


def _known_only(constraint: Nonlinear, layout: Layout) -> Callable[[Tensor], Tensor]:
    """The constraint's values, and zero for agents that do not know it."""
    values = constraint._bind(layout)
    if constraint.known_to is None:
        return values
    members = torch.tensor(layout.members(constraint.known_to), dtype=torch.long, device=layout.device)
    nothing = layout.zeros(values(layout.zeros()[:1]).shape[-1])
    if not len(members):
        return lambda x: nothing + 0 * x[..., :1]
    # Other agents never evaluate it: they may stand outside its domain.
    return lambda x: nothing.index_copy(0, members, values(x[members]))
