"""Equalities and inequalities, and what they share with sets."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .layout import Layout
from .part import Part, broadcast_batches

KnownTo = Iterable[Hashable] | None


class Constraint(Part):
    """A condition on the unknown. Every agent knows it, unless ``known_to`` lists those who do."""

    def __init__(self, known_to: KnownTo) -> None:
        super().__init__()
        if isinstance(known_to, Tensor | np.ndarray):
            known_to = known_to.tolist()
        if isinstance(known_to, str) or not isinstance(known_to, Iterable | None):
            raise TypeError(f"known_to must list agents: write known_to=[{known_to!r}].")
        self.known_to = None if known_to is None else list(known_to)
        if self.known_to == []:
            raise ValueError("known_to is empty. Name at least one agent, or leave it out for all.")

    def _batch_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The batch dimensions, once the unknown's shape is known. Raises if they do not fit."""
        return ()


class Linear(Constraint):
    equality: bool

    def __init__(self, E: Any, b: Any, *, known_to: KnownTo = None) -> None:
        super().__init__(known_to)
        self.E, self.b = self._take("E", E), self._take("b", b)

    def _matrices(self, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """``E`` as ``(*batch, r, d)`` and ``b`` as ``(*batch, r, k)``."""
        name, E, b = type(self).__name__, self.E, self.b
        if len(shape) not in (1, 2) or E.shape[-1:] != shape[:1]:
            raise ValueError(
                f"{name}'s E has shape {tuple(E.shape)}, which does not multiply an unknown of shape "
                f"{shape}. E needs one column for each row of the unknown."
            )
        if E.ndim == 1:
            E, b = E[None], b.unsqueeze(-len(shape)) if b.ndim else b
        wanted = (E.shape[-2], *shape[1:])
        if b.ndim == 0:
            b = b.expand(wanted)
        if b.shape[-len(wanted) :] != wanted:
            raise ValueError(
                f"{name}'s b has shape {tuple(self.b.shape)}, but E X has shape {wanted}. "
                "Give b that shape, or one number."
            )
        return E, b if len(shape) == 2 else b.unsqueeze(-1)

    def _batch_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        E, b = self._matrices(shape)
        return broadcast_batches({"E": E.shape[:-2], "b": b.shape[:-2]})

    def _bind(self, layout: Layout) -> tuple[Tensor, Tensor]:
        E, b = (layout.shared(layout.cast(t), 2) for t in self._matrices(layout.shape))
        return E, b


class LinearEquality(Linear):
    """``E X = b``, with ``E`` of shape ``(*batch, r, d)`` and ``b`` a number or shaped as ``E X``."""

    equality = True


class LinearInequality(Linear):
    """``E X ≤ b``, with ``E`` of shape ``(*batch, r, d)`` and ``b`` a number or shaped as ``E X``."""

    equality = False


class Nonlinear(Constraint):
    equality: bool

    def __init__(self, fn: Callable[[Tensor], Tensor], *, known_to: KnownTo = None) -> None:
        super().__init__(known_to)
        if not callable(fn):
            raise TypeError(f"{type(self).__name__} takes a function of x, not {type(fn).__name__}.")
        self.fn = fn

    def _bind(self, layout: Layout) -> Callable[[Tensor], Tensor]:
        """The function on ``(agents, batch, unknowns)``, with values ``(agents, batch, count)``."""

        def one(x: Tensor) -> Tensor:
            value = self.fn(x.reshape(layout.shape))
            return (torch.stack(list(value)) if isinstance(value, tuple | list) else value).reshape(-1)

        def values(x: Tensor) -> Tensor:
            return torch.func.vmap(one)(x.flatten(0, 1)).unflatten(0, x.shape[:2])

        name = type(self).__name__
        try:
            sample = values(layout.zeros()[:1])
        except (RuntimeError, IndexError, TypeError, AttributeError) as error:
            raise ValueError(
                f"{name}'s fn failed on an unknown of shape {layout.shape}: {error}\nIt must return "
                "a tensor and run under torch.func.vmap (torch.where in place of `if`, no .item())."
            ) from error
        if not sample.is_floating_point():
            raise ValueError(f"{name}'s fn returned {sample.dtype}. Return g(x) itself, not a comparison.")
        # Mapping over a single point would be most of the cost.
        return lambda x: (one(x).view(1, 1, -1) if x.shape[:2] == (1, 1) else values(x)).to(x.dtype)


class Inequality(Nonlinear):
    """``fn(x) ≤ 0`` for a smooth convex function, scalar or vector valued."""

    equality = False


class Equality(Nonlinear):
    """``fn(x) = 0`` for a smooth function, scalar or vector valued. Only an affine one is convex."""

    equality = True
