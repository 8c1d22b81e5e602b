"""What must be equal in all processes of a run, and in a run and its checkpoint."""

from numbers import Number
from typing import Any

from torch import Tensor, nn

from .._checksum import checksum
from ..problem.layout import Layout
from ..problem.part import Part
from ..problem.problem import Problem
from ..problem.rows import Rows

_UNCOMPARED = ("progress", "training", "checkpoint", "network")


def run_facts(solver: Any, problem: Problem, layout: Layout, saved: Any = None) -> dict[str, str]:
    """Everything but the data that shapes the iterates and the messages, by its name in an error."""
    terms = problem.objective._summands()
    # A message has a batch dimension only if the data behind it has one.
    designs = [part.A.shape[:-3] for term in terms for part in term._members() if isinstance(part, Rows)]
    facts = {
        "solver": type(solver).__name__,
        "shape": layout.shape,
        "batch shape": layout.batch_shape,
        "dtype": layout.dtype,
        "round to resume from": saved["network"]["round"] if saved else 0,
        "terms": " + ".join(_kind(term, str) for term in terms),
        "terms' batch shapes": [tuple(term._batch_shape(layout.agents)) for term in terms],
        "batch shape of A": [tuple(shape) for shape in designs],
        "constraints": [
            (_kind(c, str | int), c.known_to, [tuple(t.shape) for t in c._tensors()])
            for c in problem.constraints
        ],
    }
    return {name: str(fact) for name, fact in facts.items()} | options(solver) | options(solver.network)


def options(holder: Any) -> dict[str, str]:
    """The public attributes and the parameters of a solver, a layer or a network."""
    found = dict(vars(holder))
    if isinstance(holder, nn.Module):
        found |= dict(holder.named_parameters())
    return {
        f"option {name.removeprefix('given_')}": _describe(value)
        for name, value in found.items()
        if not name.startswith("_") and name not in _UNCOMPARED
    }


def _kind(part: Part, settings: Any) -> str:
    """The class of a term or a constraint, with its attributes of the type ``settings``."""
    listed = ", ".join(f"{name}={value}" for name, value in vars(part).items() if isinstance(value, settings))
    return f"{type(part).__name__}({listed})" if listed else type(part).__name__


def _describe(value: Any) -> str:
    if isinstance(value, Tensor):
        return str(value.item()) if value.numel() == 1 else f"checksum {checksum(value):x}"
    if isinstance(value, Number | str | None):
        return str(value)
    if isinstance(value, tuple | list):
        return f"({', '.join(map(_describe, value))})"
    ours = type(value).__module__.startswith("torchdistopt.") and type(value).__repr__ is not object.__repr__
    # Other objects may print an address, which differs between processes.
    return repr(value) if ours else type(value).__name__
