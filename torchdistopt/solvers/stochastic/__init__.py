"""Methods that work from sampled gradients."""

from ...problem.sampled import Sampled
from .choco import ChocoSGD
from .gossip_sgd import GossipSGD
from .tracking import StochasticTracking

__all__ = ["ChocoSGD", "GossipSGD", "Sampled", "StochasticTracking"]
