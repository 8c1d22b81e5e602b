"""Solvers for linear matrix equations."""
