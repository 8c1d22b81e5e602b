"""What ``Unrolled`` learns: factors on the values that a solver would have used."""

import math
from collections.abc import Collection, Iterable

import numpy as np
import torch
from torch import Tensor, nn

from .._options import check_choice
from .._tensors import Scalar
from ..network.network import Network
from ..solvers.run import Run
from ..solvers.solver import Solver


def learnable(solver: Solver) -> list[str]:
    names = list(solver.tunable)
    # Scaling an edge both ways keeps consensus and the mean only on a fixed, undirected graph.
    if len(solver.network) > 1 and not solver.network._traits & {"directed", "changing"}:
        names.append("weights")
    return [*names, "gamma"] if solver.trigger is not None else names


def chosen(what: str, names: str | Iterable[str], choices: Collection[str]) -> list[str]:
    listed = [names] if isinstance(names, str) else list(names)
    for name in listed:
        check_choice(what, name, choices)
    return [name for name in choices if name in listed]


def first_logarithms(solver: Solver, names: list[str], per: list[str], steps: int) -> nn.ParameterDict:
    """Zeros ``(steps or 1, agents or edges or 1)`` for each name."""

    def width(name: str) -> int:
        if name == "weights":
            return len(solver.network._weights) // 2 if "edge" in per else 1
        individual = name == "gamma" or solver.tunable[name].per_agent
        return len(solver.network) if individual and "agent" in per else 1

    length = steps if "round" in per else 1
    return nn.ParameterDict([(name, nn.Parameter(torch.zeros(length, width(name)))) for name in names])


def edges_of_arcs(network: Network) -> list[int]:
    """The number of the edge that each local arc belongs to."""
    reverse = network._topology.reverse()
    edges = np.unique(np.minimum(np.arange(len(reverse)), reverse), return_inverse=True)[1]
    return edges[network._transport.arcs].tolist()


class Schedule:
    """One run's values for every trained step, followed by the solver's own."""

    def __init__(
        self, solver: Solver, logarithms: dict[str, Tensor], steps: int, edges: list[int], surrogate: bool
    ) -> None:
        self.solver, self.logarithms, self.steps, self.edges = solver, logarithms, steps, edges
        self.surrogate = surrogate
        self.tables: dict[str, list[Tensor]] = {}
        self.plain: dict[str, Scalar] = {}
        self.current: int | None = None
        """The row of the tables that the run holds now."""

    def __call__(self, run: Run) -> None:
        if not self.tables:
            self._prepare(run)
        step = run.network.round // self.solver.exchanges
        row = min(step, self.steps)
        if row < self.steps and all(len(table) == 1 for table in self.tables.values()):
            row = 0
        if row == self.current:
            return
        self.current = row
        run.cache.clear()
        trained = row < self.steps
        for name, table in self.tables.items():
            if name == "weights":
                run.network.reweight(table[row % len(table)] if trained else None)
            elif name == "gamma":
                run.network.gamma = table[row % len(table)] if trained else self.plain[name]
            else:
                run.values[name] = table[row % len(table)] if trained else self.plain[name]

    def _prepare(self, run: Run) -> None:
        network, layout = run.network, run.problem.layout
        self.plain = {**run.values, "gamma": network.gamma, "weights": network.given_arcs.weights}
        network.surrogate = self.surrogate
        for name, logarithm in self.logarithms.items():
            factor = network.transport.shared(layout.cast(logarithm)).exp()
            if factor.shape[1] > 1:
                rows = self.edges if name == "weights" else [int(agent) for agent in layout.local]
                factor = factor[:, torch.tensor(rows, dtype=torch.long, device=layout.device)]
            high = self.solver.tunable[name].high if name in self.solver.tunable else math.inf
            self.tables[name] = list(_scaled(self.plain[name], factor[..., None, None], high).unbind())


def _scaled(value: Scalar, factor: Tensor, high: float) -> Tensor:
    """``value * factor``. Under a bound, the factor is on the odds ``value / (high − value)``."""
    if high == math.inf:
        return value * factor
    return value * factor / (1 + value * (factor - 1) / high)
