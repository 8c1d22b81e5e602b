"""The continuous-time primal-dual flow, with event-triggered communication."""

from .flow import PrimalDualFlow

__all__ = ["PrimalDualFlow"]
