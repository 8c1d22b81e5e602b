"""Training: of any ``nn.Module`` by agents with their own data, and with Lightning if it is installed."""

import importlib
from typing import Any

from .decentralized import Decentralized
from .split import split

__all__ = ["Decentralized", "split"]

_NEED_LIGHTNING = {
    "LearnedSolver": "learned_solver",
    "RandomLeastSquares": "learned_solver",
    "SolverClassifier": "solver_classifier",
    "DecentralizedModule": "decentralized_module",
    "DecentralizedStrategy": "decentralized_module",
}


def __getattr__(name: str) -> Any:
    if name not in _NEED_LIGHTNING:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_NEED_LIGHTNING[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted([*__all__, *_NEED_LIGHTNING])
