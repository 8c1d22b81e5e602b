"""Solvers for linear matrix equations."""

from ...problem.equation import MatrixEquation
from .gossip import EquationGossip
from .mirror_descent import MirrorDescent
from .primal_dual import PrimalDual

__all__ = ["EquationGossip", "MatrixEquation", "MirrorDescent", "PrimalDual"]
