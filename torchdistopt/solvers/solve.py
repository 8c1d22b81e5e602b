"""The choice of a method."""

from typing import Any

import networkx as nx

from ..network.network import Network, as_network
from ..problem.problem import Problem
from .admm.admm import ADMM
from .result import Result
from .solver import Solver


def solve(
    problem: Problem,
    network: Network | nx.Graph,
    *,
    x0: Any = None,
    state: dict[str, Any] | None = None,
    **options: Any,
) -> Result:
    """Solve ``problem`` over ``network`` with a method that is exact on both. Nothing needs tuning.

    Args:
        problem: What to minimise.
        network: A ``Network``, or a networkx graph.
        x0: The start. Zero by default.
        state: An earlier ``result.state``, to go on from there.
        **options: Those of every ``Solver``, such as ``tol``, ``max_rounds`` and ``history``.
    """
    network = as_network(network)
    traits = network._traits | ({"triggers"} if options.get("trigger") else set())
    if isinstance(problem, Problem):
        traits |= problem._traits()
    fitting = [cls for cls in Solver._library.values() if vars(cls).get("_rank") and cls._accepts(traits)]
    # If none fits, ADMM says what it cannot honour.
    method = min(fitting, key=lambda cls: cls._rank or 0, default=ADMM)
    return method(network, **options)(problem, x0, state)
