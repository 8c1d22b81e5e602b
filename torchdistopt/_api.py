"""The public names of ``torchdistopt``. Everything else is private."""

from .layers.implicit import Implicit
from .layers.unrolled import Unrolled
from .network.compression import Quantize, RandomK, TopK
from .network.network import Network
from .network.schedule import one_peer_exponential
from .network.triggers import RelativeTrigger
from .problem.constraints import Equality, Inequality, LinearEquality, LinearInequality
from .problem.equation import MatrixEquation
from .problem.losses import LeastSquares, Logistic
from .problem.objective import Objective
from .problem.problem import Problem
from .problem.regularizers import L1, NuclearNorm, Proximal, Ridge
from .problem.sampled import Sampled
from .problem.sets import Ball, Box, PSDCone, Simplex
from .solvers.admm.admm import ADMM
from .solvers.baselines.aug_dgm import AugDGM
from .solvers.baselines.dgd import DGD
from .solvers.baselines.extra import EXTRA
from .solvers.baselines.nids import NIDS
from .solvers.baselines.push_pull import PushPull
from .solvers.checkpoints import Checkpoint
from .solvers.compare import compare
from .solvers.diging import DIGing
from .solvers.equations.gossip import EquationGossip
from .solvers.equations.mirror_descent import MirrorDescent
from .solvers.equations.primal_dual import PrimalDual
from .solvers.etdmging import ETDMGing, ExtendedDIGing
from .solvers.flow import PrimalDualFlow
from .solvers.result import Result
from .solvers.robust.newton_consensus import NewtonConsensus
from .solvers.robust.relaxed_admm import RelaxedADMM
from .solvers.solve import solve
from .solvers.solver import Solver
from .solvers.status import ConvergenceWarning, Status
from .solvers.stochastic.choco import ChocoSGD
from .solvers.stochastic.gossip_sgd import GossipSGD
from .solvers.stochastic.tracking import StochasticTracking

__all__ = [
    "ADMM",
    "DGD",
    "EXTRA",
    "L1",
    "NIDS",
    "AugDGM",
    "Ball",
    "Box",
    "Checkpoint",
    "ChocoSGD",
    "ConvergenceWarning",
    "DIGing",
    "ETDMGing",
    "Equality",
    "EquationGossip",
    "ExtendedDIGing",
    "GossipSGD",
    "Implicit",
    "Inequality",
    "LeastSquares",
    "LinearEquality",
    "LinearInequality",
    "Logistic",
    "MatrixEquation",
    "MirrorDescent",
    "Network",
    "NewtonConsensus",
    "NuclearNorm",
    "Objective",
    "PSDCone",
    "PrimalDual",
    "PrimalDualFlow",
    "Problem",
    "Proximal",
    "PushPull",
    "Quantize",
    "RandomK",
    "RelativeTrigger",
    "RelaxedADMM",
    "Result",
    "Ridge",
    "Sampled",
    "Simplex",
    "Solver",
    "Status",
    "StochasticTracking",
    "TopK",
    "Unrolled",
    "compare",
    "one_peer_exponential",
    "solve",
]
