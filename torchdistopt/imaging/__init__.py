"""Deblurring, with the picture dealt out to agents in strips."""

from .deblurring import BlurWarning, Deblurred, deblur

__all__ = ["BlurWarning", "Deblurred", "deblur"]
