"""Checks of options, with errors that name the argument and what it takes."""

import math
import numbers
from collections.abc import Collection
from typing import Any

from torch import Tensor

from ._tensors import is_concrete


def check_number(
    name: str, value: Any, *, low: float = 0.0, high: float = math.inf, closed: str = "()"
) -> None:
    """Require a number or a tensor between ``low`` and ``high``; ``closed`` gives the brackets."""
    if isinstance(value, Tensor):
        if not is_concrete(value):
            return
        least, most = float(value.detach().min()), float(value.detach().max())
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        least = most = float(value)
    else:
        raise TypeError(f"{name} must be a number, not {value!r}.")
    above = least >= low if closed[0] == "[" else least > low
    below = most <= high if closed[1] == "]" else most < high
    if not (above and below):
        interval = f"{closed[0]}{low:g}, {high:g}{closed[1]}"
        raise ValueError(f"{name} must lie in {interval}, but is {most if above else least:g}.")


def check_count(name: str, value: Any, *, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}.")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Choose from: {', '.join(choices)}.")


def some_of(items: Collection[Any], most: int = 6) -> str:
    """List a few items for a message."""
    shown = ", ".join(repr(item) for item, _ in zip(items, range(most), strict=False))
    return shown if len(items) <= most else f"{shown}, ... ({len(items)} in all)"
