"""Solvers as layers of a neural network."""

from .implicit import Implicit
from .unrolled import Unrolled

__all__ = ["Implicit", "Unrolled"]
