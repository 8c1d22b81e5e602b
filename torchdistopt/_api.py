"""The public names of ``torchdistopt``. Everything else is private."""

import importlib.util

from .network.network import Network
from .network.triggers import RelativeTrigger
from .problem.constraints import Equality, Inequality, LinearEquality, LinearInequality
from .problem.losses import LeastSquares, Logistic
from .problem.objective import Objective
from .problem.problem import Problem
from .problem.regularizers import L1, NuclearNorm, Proximal, Ridge
from .problem.sets import Ball, Box, PSDCone, Simplex
from .solvers.admm.admm import ADMM
from .solvers.diging import DIGing
from .solvers.etdmging import ETDMGing, ExtendedDIGing
from .solvers.result import Result
from .solvers.solve import solve
from .solvers.solver import Solver
from .solvers.status import ConvergenceWarning, Status

__all__ = [
    "ADMM",
    "L1",
    "Ball",
    "Box",
    "ConvergenceWarning",
    "DIGing",
    "ETDMGing",
    "Equality",
    "ExtendedDIGing",
    "Inequality",
    "LeastSquares",
    "LinearEquality",
    "LinearInequality",
    "Logistic",
    "Network",
    "NuclearNorm",
    "Objective",
    "PSDCone",
    "Problem",
    "Proximal",
    "RelativeTrigger",
    "Result",
    "Ridge",
    "Simplex",
    "Solver",
    "Status",
    "solve",
]

for _package in (
    "solvers.flow",
    "solvers.stochastic",
    "solvers.equations",
    "solvers.links",
    "solvers.checkpoints",
    "layers",
):
    if importlib.util.find_spec(f"{__package__}.{_package}"):
        _module = importlib.import_module(f"{__package__}.{_package}")
        globals().update({_name: getattr(_module, _name) for _name in _module.__all__})
        __all__ += _module.__all__
