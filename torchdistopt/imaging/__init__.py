"""Deblurring, with the picture dealt out to agents in strips."""

import importlib
from typing import Any

from .deblurring import Deblurred, deblur
from .learned import LearnedDeblur
from .survey import BlurWarning

__all__ = ["BlurWarning", "Deblurred", "LearnedDeblur", "deblur"]


def __getattr__(name: str) -> Any:
    if name == "DeblurModule":  # it needs Lightning
        return importlib.import_module(".lightning", __name__).DeblurModule
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
