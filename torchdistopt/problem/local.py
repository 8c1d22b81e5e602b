"""A problem as the agents hold it during a run. Nothing here mixes agents or batch items."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._tensors import Scalar, norm
from .constraints import Constraint, Linear, Nonlinear
from .layout import Layout
from .local_constraints import LocalConstraints
from .sets import Box, Set
from .terms import Prox, Smooth, Term

_DYKSTRA_SWEEPS = 50


class LocalProblem:
    """Agent ``i`` minimises ``smooth_i(x) + Σ proxes(x)`` subject to ``constraints``.

    Every ``x`` has shape ``(agents, batch, unknowns)``.
    """

    def __init__(self, terms: Sequence[Term], constraints: Sequence[Constraint], layout: Layout) -> None:
        self.layout = layout
        bound = [term._bind(layout) for term in terms]
        self.smooth = [term for term in bound if isinstance(term, Smooth)]
        self.regularizers = [term for term in bound if isinstance(term, Prox)]
        sets = [c for c in constraints if isinstance(c, Set)]
        self.sets = [_indicator(c, layout) for c in sets]
        self.proxes = _merged(self.regularizers, sets, self.sets, layout)
        functions = [c for c in constraints if isinstance(c, Linear | Nonlinear)]
        self.constraints = LocalConstraints(functions, layout) if functions else None
        self.has_private_constraints = any(c.known_to is not None for c in constraints)
        self.constant_hessian = all(term.quadratic for term in self.smooth) and all(
            isinstance(c, Linear) for c in functions
        )

    def value(self, x: Tensor) -> Tensor:
        """Each agent's cost with its share of the regularizers, ``(agents, batch, 1)``."""
        costs = [term.value(x) for term in self.smooth]
        costs += [term.value(x) for term in self.regularizers if term.value]
        return sum(costs, self.layout.zeros(1))

    def gradient(self, x: Tensor) -> Tensor:
        """The gradient of each agent's smooth cost."""
        total = None
        for term in self.smooth:
            total = term.gradient(x) if total is None else total + term.gradient(x)
        return torch.zeros_like(x) if total is None else total

    def curvature(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each agent's strong convexity and smoothness, ``(agents, batch, 1)`` each."""
        ranges = [term.curvature(x) for term in self.smooth]
        zero = self.layout.zeros(1)
        return sum((low for low, _ in ranges), zero), sum((high for _, high in ranges), zero)

    def hessian_parts(self, x: Tensor) -> tuple[Tensor, Tensor] | None:
        """``(R, s)`` if each agent's Hessian is ``RᵀR + sI`` on every column of the unknown."""
        rows, shift = [], torch.zeros_like(x[:, :1, :1])
        for term in self.smooth:
            if (parts := term.hessian_parts(x)) is None:
                return None
            rows += [] if parts[0] is None else [parts[0]]
            shift = shift + parts[1]
        if not rows:
            return None
        batch = max(block.shape[1] for block in rows)
        blocks = [block.expand(-1, batch, -1, -1) for block in rows]
        return blocks[0] if len(blocks) == 1 else torch.cat(blocks, -2), shift

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        """The proximal operator of an agent's regularizers and sets together.

        L1 with boxes, or any single term or set, is exact. Other mixtures run Dykstra's method.
        """
        if len(self.proxes) <= 1:
            return self.proxes[0].apply(v, step) if self.proxes else v
        corrections = [torch.zeros_like(v)] * len(self.proxes)
        for _ in range(_DYKSTRA_SWEEPS):
            for index, term in enumerate(self.proxes):
                shifted = v + corrections[index]
                v = term.apply(shifted, step)
                corrections[index] = shifted - v
        return v

    def defined_at(self, x: Tensor) -> Tensor:
        """Whether each agent's ``x`` lies in the domain of its own functions."""
        values = [term.value(x) for term in self.smooth if not term.defined_everywhere]
        if self.constraints is not None and not self.constraints.linear:
            values.append(self.constraints(x))
        return torch.cat([x[..., :1], *values], -1).isfinite().all(-1, keepdim=True)

    def samples(self, x: Tensor) -> list[Tensor]:
        """A value of every function, which shows the parameters that a user's closure hides."""
        values = [term.value(x) for term in self.smooth if not term.defined_everywhere]
        values += [term.apply(x, 1.0) for term in self.proxes]
        return values if self.constraints is None else [*values, self.constraints(x)]

    def check_start(self, x: Tensor) -> None:
        for row in (~self.defined_at(x)).nonzero()[:1, 0].tolist():
            raise ValueError(
                f"A function of agent {self.layout.nodes[self.layout.local[row]]!r} is NaN or infinite "
                "at the start, which is zero unless given. Pass an x0 inside its domain."
            )
        for term in self.smooth:
            term.check_start(x)

    def violation(self, x: Tensor) -> Tensor:
        """Each agent's distance from the worst of its own constraints, ``(agents, batch, 1)``."""
        worst = torch.zeros_like(x[..., :1])
        for indicator in self.sets:
            worst = torch.maximum(worst, norm(x - indicator.apply(x, 1.0)))
        if self.constraints is not None:
            worst = torch.maximum(worst, self.constraints.distance(x))
        return worst


def _indicator(region: Set, layout: Layout) -> Prox:
    project, known = region._projection(layout), layout.mask(region.known_to)
    separable = isinstance(region, Box)
    if known is None:
        return Prox(lambda v, step: project(v), separable=separable)
    return Prox(lambda v, step: torch.where(known, project(v), v), separable=separable, known=known)


def _merged(
    regularizers: Sequence[Prox], sets: Sequence[Set], indicators: Sequence[Prox], layout: Layout
) -> list[Prox]:
    """Join what composes exactly, with sets last so that the last result is feasible."""
    merged = [term for term in regularizers if not term.separable]
    # On a line, clipping after shrinking is the prox of the sum.
    entrywise = [term for term in (*regularizers, *indicators) if term.separable]
    merged += [_chain(entrywise)] if entrywise else []
    # Sets that no agent has two of are one set of each agent's own.
    groups: list[tuple[set[object], list[Prox]]] = []
    for region, indicator in zip(sets, indicators, strict=True):
        if not indicator.separable:
            owners: set[object] = set(layout.whole.members(region.known_to))
            if groups and not owners & groups[-1][0]:
                groups[-1] = (groups[-1][0] | owners, [*groups[-1][1], indicator])
            else:
                groups.append((owners, [indicator]))
    return merged + [_chain(group) for _, group in groups]


def _chain(terms: Sequence[Prox]) -> Prox:
    if len(terms) == 1:
        return terms[0]

    def apply(v: Tensor, step: Scalar) -> Tensor:
        for term in terms:
            v = term.apply(v, step)
        return v

    masks = [term.known for term in terms if term.known is not None]
    known = torch.stack(masks).any(0) if len(masks) == len(terms) else None
    return Prox(apply, separable=terms[0].separable, known=known)
