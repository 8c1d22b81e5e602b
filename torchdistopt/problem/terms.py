"""Terms of an objective, as users write them and as agents evaluate them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

from torch import Tensor

from .._tensors import Scalar
from .derivatives import eigenvalue_range
from .layout import Layout
from .part import Part


class Smooth(ABC):
    """The agents' shares of a differentiable term, on ``x`` of shape ``(agents, batch, unknowns)``."""

    quadratic = False
    defined_everywhere = True

    @abstractmethod
    def value(self, x: Tensor) -> Tensor:
        """Each agent's cost, ``(agents, batch, 1)``."""

    @abstractmethod
    def gradient(self, x: Tensor) -> Tensor:
        """Each agent's gradient, shaped as ``x``."""

    def hessian_parts(self, x: Tensor) -> tuple[Tensor | None, Scalar] | None:
        """``(R, s)`` if the Hessian is ``RᵀR + sI`` on each column of the unknown."""
        return None

    def curvature(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each agent's least and greatest Hessian eigenvalue: bounds if known, else estimates near ``x``."""
        return eigenvalue_range(self.gradient, x)

    def check_start(self, x: Tensor) -> None:  # noqa: B027
        """Raise if a run from ``x`` could only mislead."""

    def for_compiler(self) -> "Smooth":
        """The same term, with its data laid out for a compiled kernel."""
        return self


@dataclass(frozen=True)
class Prox:
    """A term or a set that agents handle through ``apply(v, step)``, its proximal operator."""

    apply: Callable[[Tensor, Scalar], Tensor]
    value: Callable[[Tensor], Tensor] | None = None
    separable: bool = False
    """It acts on each entry alone, so every entry may have its own step."""
    known: Tensor | None = None
    """Which agents have it, ``(agents, 1, 1)``; ``None`` stands for all."""


class Term(Part, ABC):
    """A term of an objective. Terms add with ``+``."""

    shape: tuple[int, ...] | None = None
    """The unknown's shape, if this term fixes it."""
    _trait: str | None = None
    """What a solver must handle to take this term."""

    def __add__(self, other: Any) -> "Term":
        if not isinstance(other, Term):
            raise TypeError(
                f"Only terms add to an objective, not {type(other).__name__}. Sets and "
                "constraints go in Problem(objective, constraints=[...])."
            )
        return Sum((*self._summands(), *other._summands()))

    def __radd__(self, other: Any) -> "Term":
        return self if isinstance(other, int) and other == 0 else self + other  # for sum(terms)

    def __mul__(self, other: Any) -> NoReturn:
        raise TypeError(
            "A term cannot be multiplied. Give a regularizer its weight, as in L1(0.1), "
            "and divide the other terms' weights to weigh a loss."
        )

    __rmul__ = __mul__

    def _summands(self) -> tuple["Term", ...]:
        return (self,)

    def _batch_shape(self, agents: int) -> tuple[int, ...]:
        return ()

    @abstractmethod
    def _bind(self, layout: Layout) -> Smooth | Prox:
        """This term as the agents of ``layout`` hold it."""


class Sum(Term):
    def __init__(self, terms: tuple[Term, ...]) -> None:
        super().__init__()
        self.terms = terms

    def _summands(self) -> tuple[Term, ...]:
        return self.terms

    def _bind(self, layout: Layout) -> Smooth | Prox:
        raise TypeError("A sum is bound term by term.")


def as_shape(shape: Any) -> tuple[int, ...]:
    """Check a ``shape=`` argument."""
    sizes = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
    if not all(isinstance(size, int) and size > 0 for size in sizes):
        raise ValueError(f"shape must be the unknown's positive sizes, such as (3, 2), not {shape!r}.")
    return sizes
