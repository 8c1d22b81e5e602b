"""Convex sets that have a cheap projection."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._options import check_number
from .._tensors import is_concrete, norm
from .constraints import Constraint, KnownTo
from .layout import Layout
from .part import broadcast_batches
from .spectral import clip_eigenvalues

Projection = Callable[[Tensor], Tensor]


class Set(Constraint, ABC):
    @abstractmethod
    def _projection(self, layout: Layout) -> Projection:
        """The projection of ``(agents, batch, unknowns)``."""

    def _entrywise(self, name: str, shape: tuple[int, ...]) -> Tensor:
        """The attribute ``name`` as ``(*batch, *shape)``."""
        tensor: Tensor = getattr(self, name)
        try:
            return tensor.expand((*tensor.shape[: max(tensor.ndim - len(shape), 0)], *shape))
        except RuntimeError:
            raise ValueError(
                f"{type(self).__name__}'s {name} has shape {tuple(tensor.shape)}, which does not "
                f"broadcast to the unknown's shape {shape}. Give a number or a tensor of that shape."
            ) from None

    def _batch_of(self, name: str, shape: tuple[int, ...]) -> torch.Size:
        tensor = self._entrywise(name, shape)
        return tensor.shape[: tensor.ndim - len(shape)]

    def _flat(self, name: str, layout: Layout) -> Tensor:
        shared = layout.shared(layout.cast(self._entrywise(name, layout.shape)), len(layout.shape))
        return shared.reshape(1, -1, layout.unknowns)


class Box(Set):
    """``low ≤ X ≤ high``. A bound is a number, a tensor that broadcasts to the unknown, or ``None``."""

    def __init__(self, low: Any = None, high: Any = None, *, known_to: KnownTo = None) -> None:
        super().__init__(known_to)
        self.low = self._take("low", -math.inf if low is None else low, infinite=True)
        self.high = self._take("high", math.inf if high is None else high, infinite=True)
        if is_concrete(self.low) and is_concrete(self.high):
            broadcast_batches({"Box's low": self.low.shape, "Box's high": self.high.shape})
            least, most = torch.broadcast_tensors(self.low.detach().cpu(), self.high.detach().cpu())
            empty = (least > most) | (least == math.inf) | (most == -math.inf)
            if empty.any():
                at = tuple(empty.nonzero()[0].tolist())
                raise ValueError(
                    f"The Box is empty{f' at index {at}' if at else ''}: low is {least[at]:g} and "
                    f"high is {most[at]:g}. Give Box(low, high) with low <= high."
                )

    def _batch_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return broadcast_batches({name: self._batch_of(name, shape) for name in ("low", "high")})

    def _projection(self, layout: Layout) -> Projection:
        low, high = self._flat("low", layout), self._flat("high", layout)
        return lambda v: v.clamp(low, high)


class Ball(Set):
    """``‖X − center‖ ≤ radius`` in the Euclidean (Frobenius) norm."""

    def __init__(self, radius: Any = 1.0, center: Any = 0.0, *, known_to: KnownTo = None) -> None:
        super().__init__(known_to)
        self.radius, self.center = self._take("radius", radius), self._take("center", center)
        check_number("Ball's radius", self.radius)

    def _batch_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return broadcast_batches({"radius": self.radius.shape, "center": self._batch_of("center", shape)})

    def _projection(self, layout: Layout) -> Projection:
        radius = layout.shared(layout.cast(self.radius), 0).unsqueeze(-1)
        center = self._flat("center", layout)
        return lambda v: center + (v - center) * (radius / norm(v - center).clamp(min=radius))


class Simplex(Set):
    """``X ≥ 0`` with entries that sum to ``total``: all of them, or those along ``dim``."""

    def __init__(self, total: Any = 1.0, *, dim: int | None = None, known_to: KnownTo = None) -> None:
        super().__init__(known_to)
        self.total, self.dim = self._take("total", total), dim
        check_number("Simplex's total", self.total)

    def _batch_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        if self.dim is not None and self.dim not in range(-len(shape), len(shape)):
            raise ValueError(f"Simplex's dim={self.dim} is no dimension of an unknown of shape {shape}.")
        return tuple(self.total.shape)

    def _projection(self, layout: Layout) -> Projection:
        shape = (layout.unknowns,) if self.dim is None else layout.shape
        axis = 2 + (self.dim or 0) % len(shape)
        total = layout.shared(layout.cast(self.total), 0).view(1, -1, *(1,) * len(shape))

        def project(v: Tensor) -> Tensor:
            v = v.unflatten(-1, shape)
            ranked = v.sort(axis, descending=True).values
            shifts = (ranked.cumsum(axis) - total) / torch.ones_like(v).cumsum(axis)
            projected = (v - shifts.amax(axis, keepdim=True)).clamp(min=0)
            if not projected.requires_grad:
                return projected.flatten(2)
            # At a tie, max and clamp would each pick their own face. The derivative keeps to one.
            face = projected > 0
            excess = (v * face).sum(axis, keepdim=True) - total
            on_face = (v - excess / face.sum(axis, keepdim=True).clamp(min=1)) * face
            return (projected.detach() + (on_face - on_face.detach())).flatten(2)

        return project


class PSDCone(Set):
    """``X`` is symmetric and positive semidefinite."""

    def __init__(self, *, known_to: KnownTo = None) -> None:
        super().__init__(known_to)

    def _batch_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"PSDCone needs a square matrix unknown, but its shape is {shape}.")
        return ()

    def _projection(self, layout: Layout) -> Projection:
        def project(v: Tensor) -> Tensor:
            matrix = v.unflatten(-1, layout.shape)
            return clip_eigenvalues((matrix + matrix.mT) / 2).flatten(-2)

        return project
