"""What is minimised: an objective that sums over agents, and constraints."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .constraints import Constraint
from .layout import Layout
from .local import LocalProblem
from .part import Part, broadcast_batches
from .sets import Set
from .terms import Term


class Problem(Part):
    """Minimise ``objective``, a sum over agents, subject to ``constraints``.

    A problem is immutable and cheap to build, also inside a module's ``forward``. Items of a batch
    are independent problems.

    Args:
        objective: A term such as ``LeastSquares(A, C)``, or a sum of terms.
        constraints: Sets, equalities and inequalities.
    """

    shape: tuple[int, ...]
    """The unknown's shape."""

    def __init__(self, objective: Term, constraints: Iterable[Constraint] | Constraint = ()) -> None:
        super().__init__()
        if not isinstance(objective, Term):
            raise TypeError(
                f"The objective must be a term such as LeastSquares(A, C), not {type(objective).__name__}. "
                "Wrap a function of your own in Objective(fn, *data, shape=...)."
            )
        self.objective = objective
        self.constraints = tuple(constraints) if isinstance(constraints, Iterable) else (constraints,)
        for constraint in self.constraints:
            if isinstance(constraint, type) and issubclass(constraint, Constraint):
                raise TypeError(f"{constraint.__name__} is a class. Write {constraint.__name__}(...).")
            if not isinstance(constraint, Constraint):
                raise TypeError(
                    f"A {type(constraint).__name__} is no constraint. Add terms to the objective, "
                    "and wrap a function in Inequality(fn) or Equality(fn)."
                )
        shapes = {term.shape: type(term).__name__ for term in objective._summands() if term.shape is not None}
        if not shapes:
            raise ValueError("No term fixes the unknown's shape. Add a loss, or Objective(fn, shape=...).")
        if len(shapes) > 1:
            found = ", ".join(f"{name} has {shape}" for shape, name in shapes.items())
            raise ValueError(f"The terms disagree on the unknown's shape: {found}. Make them equal.")
        self.shape = next(iter(shapes))
        for constraint in self.constraints:
            constraint._batch_shape(self.shape)
        self._seal()

    def _seal(self) -> None:
        """Check that the data agree, and forbid changes."""
        self._common("_typed", "dtype")
        self._common("_placed", "device")
        self._sealed = True

    def __setattr__(self, name: str, value: Any) -> None:
        if "_sealed" in vars(self):
            raise AttributeError(f"A {type(self).__name__} is immutable. Build a new one to change {name}.")
        object.__setattr__(self, name, value)

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """A copy on another device or in another dtype, with the arguments of ``Tensor.to``."""
        device, dtype, non_blocking = torch._C._nn._parse_to(*args, **kwargs)[:3]
        if dtype not in (None, torch.float32, torch.float64):
            raise ValueError(f"Problems are float32 or float64, not {dtype}.")
        moved = self._map(lambda t: t.to(device, dtype if t.is_floating_point() else None, non_blocking))
        # Kept as well for data that has no say in them, such as integers and plain numbers.
        asked = {name: value for name, value in (("dtype", dtype), ("device", device)) if value is not None}
        object.__setattr__(moved, "_asked", {**vars(self).get("_asked", {}), **asked})
        return moved

    def _traits(self) -> set[str]:
        """What a solver must handle to take this problem."""
        traits = {term._trait for term in self.objective._summands() if term._trait}
        for constraint in self.constraints:
            if not isinstance(constraint, Set):
                traits.add("constraints")
            else:
                traits |= {"sets"} if constraint.known_to is None else {"sets", "private sets"}
        return traits

    def _common(self, kind: str, attribute: str) -> Any:
        """The one dtype or device of the data, or ``None`` if nothing fixes it."""
        inputs = self._inputs(kind)
        if not inputs:
            return vars(self).get("_asked", {}).get(attribute)
        first_name, first = inputs[0][0], getattr(inputs[0][1], attribute)
        for name, tensor in inputs:
            if getattr(tensor, attribute) != first:
                raise ValueError(
                    f"Mixed {attribute}s: {first_name} has {first}, but {name} has "
                    f"{getattr(tensor, attribute)}. Bring all data to one {attribute} with .to()."
                )
        return first

    def _layout(
        self,
        nodes: Sequence[Hashable],
        local: Sequence[int],
        batches: dict[str, Sequence[int]],
        x0: Tensor | None,
    ) -> Layout:
        dtype, device = self._common("_typed", "dtype"), self._common("_placed", "device")
        if dtype is None:
            dtype = x0.dtype if x0 is not None and x0.is_floating_point() else self._natural_dtype()
        if device is None:
            device = torch.device("cpu") if x0 is None else x0.device
        return Layout(nodes, local, broadcast_batches(batches), self.shape, dtype, device)

    def _natural_dtype(self) -> torch.dtype:
        """Integers and plain numbers are solved in float64; a bare function gets torch's default."""
        data = [t for t in self.objective._tensors() if t.ndim]
        if any(t.dtype == torch.float32 for t in data):
            return torch.float32
        return torch.float64 if data else torch.get_default_dtype()

    def _bind(
        self, nodes: Sequence[Hashable], local: Sequence[int], x0: Tensor | None = None
    ) -> LocalProblem:
        """Deal the problem out to the ``local`` agents among ``nodes``."""
        terms = self.objective._summands()
        batches: dict[str, Sequence[int]] = {}
        for index, term in enumerate(terms):
            batches[f"{type(term).__name__} (term {index})"] = term._batch_shape(len(local))
        for index, constraint in enumerate(self.constraints):
            batches[f"{type(constraint).__name__} (constraint {index})"] = constraint._batch_shape(self.shape)
        return LocalProblem(terms, self.constraints, self._layout(nodes, local, batches, x0))
