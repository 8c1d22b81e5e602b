"""Solvers as layers of a neural network."""

from .unrolled import Unrolled

__all__ = ["Unrolled"]
