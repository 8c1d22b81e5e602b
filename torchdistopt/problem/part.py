"""What terms and constraints have in common: they hold checked tensors and can be moved."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._tensors import is_concrete


def as_tensor(name: str, value: Any) -> Tensor:
    """Take a tensor, an array or plain numbers. Half precision is widened to float32."""
    if isinstance(value, float) or (torch.compiler.is_compiling() and isinstance(value, int | list | tuple)):
        return torch.tensor(value, dtype=torch.float64)  # torch.compile cannot trace the way through NumPy
    if not isinstance(value, Tensor):
        try:
            # A copy, because torch takes neither read-only arrays nor negative strides.
            value = torch.from_numpy(np.array(value, order="C"))
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"{name} must be a tensor, a NumPy array or numbers, not {type(value).__name__}: {error}"
            ) from error
    if value.is_complex():
        raise TypeError(f"{name} is complex. Stack its real and imaginary parts as real data.")
    if value.layout != torch.strided:
        raise TypeError(f"{name} is sparse. Pass {name}.to_dense().")
    return value.float() if value.dtype in (torch.float16, torch.bfloat16) else value


def fixes_dtype(value: Any) -> bool:
    """Whether the user chose this value's precision. Numbers, lists and integers just follow."""
    if isinstance(value, Tensor):
        return value.ndim > 0 and value.dtype in (torch.float32, torch.float64)
    return isinstance(value, np.ndarray) and value.ndim > 0 and value.dtype.name in ("float32", "float64")


def fixes_device(value: Any) -> bool:
    return isinstance(value, Tensor) and (value.ndim > 0 or value.device.type != "cpu")


def broadcast_batches(shapes: Mapping[str, Sequence[int]]) -> tuple[int, ...]:
    """The common batch shape of named inputs."""
    try:
        return tuple(torch.broadcast_shapes(*(tuple(shape) for shape in shapes.values())))
    except RuntimeError:
        listed = ", ".join(f"{name} has {tuple(shape)}" for name, shape in shapes.items() if shape)
        raise ValueError(f"The batch dimensions do not broadcast: {listed}. Make them equal, or 1.") from None


class Part:
    """A piece of a problem. Tensors in its attributes are its data, however they are nested."""

    def __init__(self) -> None:
        self._typed: tuple[str, ...] = ()
        self._placed: tuple[str, ...] = ()

    def _take(self, name: str, value: Any, *, infinite: bool = False) -> Tensor:
        """Check the input that will be stored as attribute ``name``."""
        label = f"{type(self).__name__}'s {name}"
        tensor = as_tensor(label, value)
        if is_concrete(tensor) and (tensor.isnan() if infinite else ~tensor.isfinite()).any():
            kind = "NaN" if infinite else "NaN or infinite values"
            raise ValueError(f"{label} contains {kind}. Remove or replace them.")
        self._typed += (name,) if fixes_dtype(value) else ()
        self._placed += (name,) if fixes_device(value) else ()
        return tensor

    def _map(self, fn: Callable[[Tensor], Tensor]) -> Self:
        """A copy with ``fn`` applied to every tensor."""

        def visit(value: Any) -> Any:
            if isinstance(value, Tensor):
                return fn(value)
            if isinstance(value, Part):
                return value._map(fn)
            if isinstance(value, tuple) and any(isinstance(v, Tensor | Part) for v in value):
                return tuple(visit(item) for item in value)
            return value

        mapped = copy.copy(self)
        for name, value in vars(self).items():
            object.__setattr__(mapped, name, visit(value))
        return mapped

    def _members(self) -> list[Any]:
        return [
            item
            for value in vars(self).values()
            for item in (value if isinstance(value, tuple) else (value,))
        ]

    def _tensors(self) -> list[Tensor]:
        """Every tensor, in the order in which ``_map`` visits them."""
        found = []
        for member in self._members():
            if isinstance(member, Tensor | Part):
                found += [member] if isinstance(member, Tensor) else member._tensors()
        return found

    def _has_functions(self) -> bool:
        """Whether any of it is the user's own code."""
        return any(m._has_functions() if isinstance(m, Part) else callable(m) for m in self._members())

    def _inputs(self, kind: str) -> list[tuple[str, Tensor]]:
        """The named tensors that fix the dtype (``"_typed"``) or the device (``"_placed"``)."""
        found = [(f"{type(self).__name__}'s {n}", getattr(self, n)) for n in getattr(self, kind)]
        return found + [pair for m in self._members() if isinstance(m, Part) for pair in m._inputs(kind)]
