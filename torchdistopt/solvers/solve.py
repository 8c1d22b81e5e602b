"""The choice of a method."""

from collections.abc import Sequence
from typing import Any

import networkx as nx

from ..network.network import Network, as_network
from ..problem.problem import Problem
from .result import Result
from .solver import Solver
from .traits import PROBLEM_TRAITS


def solve(
    problem: Problem,
    network: Network | nx.Graph | Sequence[nx.Graph],
    *,
    x0: Any = None,
    state: dict[str, Any] | None = None,
    **options: Any,
) -> Result:
    """Solve ``problem`` over ``network`` with a method that is exact on both. Nothing needs tuning.

    Args:
        problem: What to minimise.
        network: A ``Network``, a networkx graph, or a list of graphs that take turns.
        x0: The start. Zero by default.
        state: An earlier ``result.state``, to go on from there.
        **options: Those of every ``Solver``, such as ``tol``, ``max_rounds`` and ``history``.
    """
    network = as_network(network)
    traits = network._traits | ({"triggers"} if options.get("trigger") else set())
    if isinstance(problem, Problem):
        traits |= problem._traits()
    # If none fits, the one that comes closest says what it cannot honour.
    method = min(
        (cls for cls in Solver._library.values() if vars(cls).get("_rank") and cls.needs <= traits),
        key=lambda cls: (
            len((traits - cls.handles) & PROBLEM_TRAITS.keys()),
            len(traits - cls.handles),
            cls._rank,
        ),
    )
    return method(network, **options)(problem, x0, state)
