"""A graph as arrays of arcs."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Integral

import networkx as nx
import numpy as np
import scipy.sparse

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

    def matrix(self, values: np.ndarray) -> scipy.sparse.csr_array:
        """One value for each arc, in its receiver's row and its sender's column."""
        arcs = (self.receivers.astype(np.int32), self.senders.astype(np.int32))
        return scipy.sparse.csr_array((values, arcs), (self.agents, self.agents))

    def parts(self, weights: np.ndarray | None = None) -> tuple[int, np.ndarray]:
        """The number of strongly connected parts and each agent's part, without arcs of weight zero."""
        used = self.matrix(np.ones(len(self.senders)) if weights is None else weights.copy())
        used.eliminate_zeros()
        return scipy.sparse.csgraph.connected_components(used, connection="strong")


def agent_nodes(graph: nx.Graph) -> Sequence[Hashable]:
    """Agent ``i`` is node ``i`` if the nodes are 0…N−1, else the ``i``-th of ``graph.nodes``."""
    count = len(graph)
    if all(isinstance(node, Integral) and 0 <= int(node) < count for node in graph):
        return range(count)
    return tuple(graph)


def read_graph(*graphs: nx.Graph) -> Topology:
    """A connected graph, or the union of graphs on the same nodes."""
    for graph in graphs:
        if not isinstance(graph, nx.Graph):
            raise TypeError(
                "A network needs a networkx graph such as nx.cycle_graph(10), or a list of them, "
                f"not {type(graph).__name__}. nx.Graph(...) takes an edge list or an adjacency matrix."
            )
    if not graphs or not len(graphs[0]):
        raise ValueError("The graph has no nodes. Add one for each agent.")
    nodes = agent_nodes(graphs[0])
    for index, graph in enumerate(graphs[1:], 1):
        if odd := set(nodes) ^ set(graph):
            raise ValueError(
                f"Graphs 0 and {index} of the list differ in the nodes {some_of(odd)}. "
                "Give every graph all nodes, also those without an edge in it."
            )
    union = arcs_of(graphs, nodes)
    _check_connected(union, "The graph" if len(graphs) == 1 else "The union of the graphs")
    return union


def arcs_of(graphs: Sequence[nx.Graph], nodes: Sequence[Hashable]) -> Topology:
    position, count = {node: i for i, node in enumerate(nodes)}, len(nodes)
    pairs = ((u, v) for graph in graphs for u, near in graph.adjacency() for v in near if v != u)
    keys = np.unique(np.fromiter((position[v] * count + position[u] for u, v in pairs), dtype=np.int64))
    return Topology(nodes, keys // count, keys % count)


def _check_connected(topology: Topology, name: str) -> None:
    count, labels = topology.parts()
    if count == 1:
        return
    largest = np.argsort(-np.bincount(labels), kind="stable")[:6]
    members = ([topology.nodes[i] for i in np.flatnonzero(labels == part).tolist()] for part in largest)
    listed = "; ".join(f"{{{some_of(part)}}}" for part in members) + "; ..." * (count > 6)
    if (topology.reverse() < 0).any():
        raise ValueError(
            f"{name} is not strongly connected, so some agents never hear of others. Its {count} parts "
            f"are {listed}. Add arcs until a path leads from each part to every other."
        )
    raise ValueError(
        f"{name} is disconnected, so its agents cannot agree. Its {count} parts are {listed}. "
        "Add edges that join them."
    )
