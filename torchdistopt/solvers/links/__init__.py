"""Imperfect links, the methods that stay exact on them, and the standard baselines."""

from ...network.compression import Quantize, RandomK, TopK
from ...network.schedule import one_peer_exponential
from .aug_dgm import AugDGM
from .compare import compare
from .dgd import DGD
from .extra import EXTRA
from .newton_consensus import NewtonConsensus
from .nids import NIDS
from .push_pull import PushPull
from .relaxed_admm import RelaxedADMM

__all__ = [
    "DGD",
    "EXTRA",
    "NIDS",
    "AugDGM",
    "NewtonConsensus",
    "PushPull",
    "Quantize",
    "RandomK",
    "RelaxedADMM",
    "TopK",
    "compare",
    "one_peer_exponential",
]
