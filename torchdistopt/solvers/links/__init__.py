"""Imperfect links, the methods that stay exact on them, and the standard baselines."""

from ...network.compression import Quantize, RandomK, TopK

__all__ = ["Quantize", "RandomK", "TopK"]
