"""Which process holds which agent. Only integers decide, so every machine decides alike."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from ..._options import some_of
from ..topology import Topology

_REFINED_AGENTS = 500


def place(topology: Topology, processes: int, placement: Any = None) -> np.ndarray:
    """The rank of each agent: as ``placement`` says, or in even blocks that cut few edges."""
    if topology.agents < processes:
        raise ValueError(
            f"{processes} processes cannot share {topology.agents} agents. Start fewer processes."
        )
    if placement is not None:
        return _as_given(topology, processes, placement)
    arcs = (topology.receivers.astype(np.int32), topology.senders.astype(np.int32))
    adjacency = scipy.sparse.csr_array((np.ones(len(arcs[0]), bool), arcs), (topology.agents,) * 2)
    sizes = topology.agents // processes + (np.arange(processes) < topology.agents % processes)
    in_order = np.repeat(np.arange(processes), sizes)
    bisected = _bisected((adjacency + adjacency.T).tocsr(), sizes)
    return min(in_order, bisected, key=lambda ranks: _cut(adjacency, ranks))


def _as_given(topology: Topology, processes: int, placement: Any) -> np.ndarray:
    if isinstance(placement, Mapping):
        if missing := [node for node in topology.nodes if node not in placement]:
            raise ValueError(f"placement has no rank for agents {some_of(missing)}. Key it by the nodes.")
        placement = [placement[node] for node in topology.nodes]
    ranks = placement.tolist() if hasattr(placement, "tolist") else placement
    if not isinstance(ranks, list | tuple | range) or len(ranks) != topology.agents:
        raise ValueError(
            f"placement must list a rank for each of {topology.agents} agents, or map nodes to ranks."
        )
    for node, rank in zip(topology.nodes, ranks, strict=True):
        if not isinstance(rank, Integral) or not 0 <= int(rank) < processes:
            raise ValueError(
                f"placement puts agent {node!r} on process {rank!r}. Give a rank from 0 to {processes - 1}."
            )
    if idle := sorted(set(range(processes)) - set(ranks)):
        raise ValueError(f"placement leaves process {some_of(idle)} without agents. Give each at least one.")
    return np.array(ranks, dtype=np.int64)


def _cut(adjacency: scipy.sparse.csr_array, parts: np.ndarray) -> int:
    rows, columns = adjacency.nonzero()
    return int((parts[rows] != parts[columns]).sum())


def _bisected(adjacency: scipy.sparse.csr_array, sizes: np.ndarray) -> np.ndarray:
    """Parts of these sizes, by halving again and again."""
    parts = np.zeros(adjacency.shape[0], dtype=np.int64)
    if half := len(sizes) // 2:
        first = _first_half(adjacency, int(sizes[:half].sum()))
        parts[first] = _bisected(adjacency[first][:, first], sizes[:half])
        parts[~first] = half + _bisected(adjacency[~first][:, ~first], sizes[half:])
    return parts


def _first_half(adjacency: scipy.sparse.csr_array, size: int) -> np.ndarray:
    """A mask of ``size`` agents: the first by number or by a sweep across the graph, then improved."""
    agents = np.arange(adjacency.shape[0])
    sweep = csgraph.reverse_cuthill_mckee(adjacency, symmetric_mode=True)
    halves = [agents < size, np.isin(agents, sweep[:size])]
    if len(agents) <= _REFINED_AGENTS:
        graph = nx.from_scipy_sparse_array(adjacency)
        for half in halves[:2]:
            start = set(agents[half].tolist()), set(agents[~half].tolist())
            sides = nx.community.kernighan_lin_bisection(graph, start, weight=None)
            halves += [np.isin(agents, list(side)) for side in sides if len(side) == size]
    return min(halves, key=lambda half: _cut(adjacency, half))
