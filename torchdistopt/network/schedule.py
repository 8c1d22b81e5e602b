"""Which arcs there are in each round, and their weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np

from .._options import check_count
from .topology import Topology, arcs_of, read_graph
from .weights import arc_weights, in_degree_weights


@dataclass(frozen=True, eq=False)
class Schedule:
    """Graphs used in turn, as rows ``(graphs, arcs)`` over the arcs of their union."""

    topology: Topology
    weights: np.ndarray
    """How much of its neighbour's value a receiver takes. For random pairs, on average."""
    shares: np.ndarray
    """How much of its mass a sender gives. These are the weights, if those keep the mean."""
    pairwise: bool

    def traits(self) -> set[str]:
        reverse, weights = self.topology.reverse(), self.weights
        found = {
            "changing": self.pairwise or (weights != weights[0]).any(),
            "directed": (reverse < 0).any() or (weights != weights[:, reverse]).any(),
            "unbalanced": self.shares is not weights,
        }
        return {trait for trait, holds in found.items() if holds}

    def presence(self) -> float:
        """The share of the rounds in which a typical arc is there."""
        used = self.weights[:, self.weights.any(0)]
        if not used.size:
            return 1.0
        chances = 2 * used[0] if self.pairwise else (used > 0).mean(0)
        return float(1 / (1 / chances).mean())


def read_schedule(graph: nx.Graph | Sequence[nx.Graph], weights: Any, pairwise: bool) -> Schedule:
    graphs = list(graph) if isinstance(graph, list | tuple) else [graph]
    union = read_graph(*graphs)
    if pairwise:
        if len(graphs) > 1 or (union.reverse() < 0).any() or not _is_default(weights):
            raise ValueError(
                "pairwise=True draws pairs from one undirected graph, and each pair takes its mean. "
                "Give such a graph, and no weights."
            )
        # An edge is drawn if its lot beats those of all edges that touch it.
        degrees = union.out_degrees()
        table = 0.5 / (degrees[union.receivers] + degrees[union.senders] - 1)[None]
        return Schedule(union, table, table, pairwise)
    if len(graphs) > 1 and not (isinstance(weights, str) or np.ndim(weights) == 0):
        raise ValueError("One matrix cannot weigh a list of graphs. Give a rule's name or a number.")
    table, shares = np.zeros((2, len(graphs), len(union.senders)))
    balanced = True
    for index, one in enumerate(graphs):
        turn = union if len(graphs) == 1 else arcs_of([one], union.nodes)
        arcs = union.find(turn.receivers, turn.senders)
        table[index, arcs] = own = arc_weights(one, turn, weights)
        shares[index, arcs] = in_degree_weights(turn.senders) * (own > 0)
        taken, given = (np.bincount(ends, own, turn.agents) for ends in (turn.receivers, turn.senders))
        balanced &= np.allclose(taken, given, rtol=0, atol=1e-13 * turn.agents)
    return Schedule(union, table, table if balanced else shares, pairwise)


def one_peer_exponential(agents: int) -> list[nx.DiGraph]:
    """Graphs in the k-th of which agent ``i`` sends only to agent ``i + 2**k``, around a ring.

    If ``agents`` is a power of two, one pass gives everyone the exact mean (Ying, Yuan, Chen, Hu,
    Pan and Yin, 2021).
    """
    check_count("agents", agents)
    hops = [2**k for k in range(max(1, (int(agents) - 1).bit_length()))]
    return [nx.DiGraph([(i, (i + hop) % agents) for i in range(agents)]) for hop in hops]


def _is_default(weights: Any) -> bool:
    return isinstance(weights, str) and weights == "metropolis"
