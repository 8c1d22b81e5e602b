"""A graph as arrays of arcs."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Integral

import networkx as nx
import numpy as np

from .._options import some_of


@dataclass(frozen=True, eq=False)
class Topology:
    """Arc ``a`` carries messages from agent ``senders[a]`` to agent ``receivers[a]``.

    An undirected edge is two arcs. Arcs are sorted by receiver, then by sender, so nothing depends
    on the order in which edges were added.
    """

    nodes: Sequence[Hashable]
    receivers: np.ndarray
    senders: np.ndarray

    @property
    def agents(self) -> int:
        return len(self.nodes)

    def out_degrees(self) -> np.ndarray:
        return np.bincount(self.senders, minlength=self.agents)

    def find(self, receivers: np.ndarray, senders: np.ndarray) -> np.ndarray:
        """The index of each of these arcs, or -1 where there is none."""
        keys = np.append(self.receivers * self.agents + self.senders, self.agents**2)
        wanted = receivers.astype(np.int64) * self.agents + senders
        at = np.searchsorted(keys, wanted)
        return np.where(keys[at] == wanted, at, -1)

    def reverse(self) -> np.ndarray:
        """The index of each arc's opposite."""
        return self.find(self.senders, self.receivers)


def agent_nodes(graph: nx.Graph) -> Sequence[Hashable]:
    """Agent ``i`` is node ``i`` if the nodes are 0…N−1, else the ``i``-th of ``graph.nodes``."""
    count = len(graph)
    if all(isinstance(node, Integral) and 0 <= int(node) < count for node in graph):
        return range(count)
    return tuple(graph)


def read_graph(graph: nx.Graph) -> Topology:
    if not isinstance(graph, nx.Graph):
        raise TypeError(
            f"A network needs a networkx graph such as nx.cycle_graph(10), not {type(graph).__name__}."
        )
    if not len(graph):
        raise ValueError("The graph has no nodes. Add one for each agent.")
    if not nx.is_connected(graph):
        parts = sorted(nx.connected_components(graph), key=len, reverse=True)
        listed = "; ".join(f"{{{some_of([node for node in graph if node in part])}}}" for part in parts[:6])
        raise ValueError(
            f"The graph is disconnected, so its agents cannot agree. Its {len(parts)} parts are "
            f"{listed}{'; ...' * (len(parts) > 6)}. Add edges that join them."
        )
    nodes = agent_nodes(graph)
    position = {node: i for i, node in enumerate(nodes)}
    arcs = (position[v] * len(nodes) + position[u] for u, near in graph.adjacency() for v in near if v != u)
    keys = np.sort(np.fromiter(arcs, dtype=np.int64))
    return Topology(nodes, keys // len(nodes), keys % len(nodes))
