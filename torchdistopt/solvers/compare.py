"""Several solvers on one problem."""

import copy
import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from .._options import check_count, check_number
from ..problem.problem import Problem
from .result import Result
from .solver import Solver
from .status import ConvergenceWarning, Status

_RECORDED_ENTRIES = 2**25


class Row(NamedTuple):
    """How a solver ended, and what it had spent from the time that it stayed within the accuracy."""

    status: str
    error: float = math.nan
    rounds: int | None = None
    bytes: int | None = None
    seconds: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What ``compare`` found. It prints as a Markdown table, and ``tdo.plot.comparison`` draws it."""

    rows: dict[str, Row]
    """Each solver's ``status``, last ``error``, and ``rounds``, ``bytes`` and ``seconds`` to the accuracy."""
    results: dict[str, Result]
    """The runs of those that took the problem, with their histories."""
    optimum: Any
    """What the errors are measured against."""
    accuracy: float

    def __repr__(self) -> str:
        lines = [["Solver", "Status", "Error", f"Rounds to {self.accuracy:g}", "Bytes", "Seconds"]]
        for name, (status, error, rounds, size, seconds) in self.rows.items():
            costs = ["-"] * 3 if rounds is None else [f"{rounds:,}", f"{size:,}", f"{seconds:.3g}"]
            lines.append(
                [name, status.partition(":")[0], f"{error:.1e}" if math.isfinite(error) else "-", *costs]
            )
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        table = [f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines]
        notes = [f"\n{name} {row.status}" for name, row in self.rows.items() if name not in self.results]
        return "\n".join(table + notes)


def compare(
    problem: Problem,
    solvers: Iterable[Solver] | Mapping[str, Solver],
    optimum: Any = None,
    *,
    accuracy: float | None = None,
    x0: Any = None,
) -> Comparison:
    """Run each solver on ``problem``. One that diverges or refuses shows as such, and the rest go on.

    Errors are those of the worst agent, relative to the optimum, and of the worst item of a batch.

    Args:
        problem: What to minimise.
        solvers: A list, or a dict by the names to show. Each keeps its own network and options.
        optimum: The true solution. By default the answer of the run that converged most tightly.
        accuracy: The error to which costs are counted: 1e-6 in float64 and 1e-3 in float32.
        x0: The start of every solver.
    """
    if accuracy is not None:
        check_number("accuracy", accuracy)
    if not isinstance(problem, Problem):
        raise TypeError(f"compare takes a Problem first, not {type(problem).__name__}.")
    named, results, rows = _named(solvers), {}, {}
    for name, solver in named.items():
        recording = copy.copy(solver)
        entries = solver.max_rounds * len(solver.network) * math.prod(problem.shape)
        recording.history = solver.history or min(1 + entries // _RECORDED_ENTRIES, solver.check_every * 10)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                results[name] = recording(problem, x0)
        except ValueError as error:
            rows[name] = Row(f"refused: {error}")
    if not results:
        raise ValueError("\n".join(f"{name} {row.status}" for name, row in rows.items()))
    if optimum is None:
        optimum = _best_answer(results)
    accuracy = accuracy or (1e-6 if next(iter(results.values())).x.dtype == torch.float64 else 1e-3)
    rows |= {name: _row(result, optimum, accuracy) for name, result in results.items()}
    return Comparison({name: rows[name] for name in named}, results, optimum, accuracy)


def _named(solvers: Iterable[Solver] | Mapping[str, Solver]) -> dict[str, Solver]:
    pairs = solvers.items() if isinstance(solvers, Mapping) else [(type(s).__name__, s) for s in solvers]
    named: dict[str, Solver] = {}
    for place, (name, solver) in enumerate(pairs, 1):
        if not isinstance(solver, Solver):
            raise TypeError(f"compare takes solvers such as tdo.NIDS(graph), not {solver!r}.")
        named[f"{name} ({place})" if name in named else str(name)] = solver
    check_count("The number of solvers", len(named))
    return named


def _best_answer(results: Mapping[str, Result]) -> torch.Tensor:
    converged = [result for result in results.values() if result.converged.all()]
    if not converged:
        raise ValueError(
            "No solver converged, so there is nothing to measure errors against. "
            "Pass optimum=, such as tdo.solve(problem, graph).x."
        )

    def spread(result: Result) -> float:
        return float((result.agents - result.x.unsqueeze(result.converged.ndim)).detach().norm())

    return min(converged, key=spread).x.detach()


def _row(result: Result, optimum: Any, accuracy: float) -> Row:
    history = result.history
    assert history is not None
    failures = [Status(code) for code in result._codes.unique().tolist() if code != Status.CONVERGED.value]
    status = (failures[-1] if failures else Status.CONVERGED).name.lower().replace("_", " ")
    errors = history.error(optimum).reshape(len(history.seconds), -1).amax(1)
    if not errors[-1] <= accuracy:
        return Row(status, float(errors[-1]))
    at = len(errors) - int((errors <= accuracy).flip(0).cumprod(0).sum())
    costs = int(history.rounds[at].max()), int(history.bytes[at].sum()), float(history.seconds[at])
    return Row(status, float(errors[-1]), *costs)
