"""The user's description of a network."""

import importlib
from collections.abc import Hashable, Sequence
from typing import Any

import networkx as nx
import numpy as np
import torch

from .._options import check_count
from .channel import Channel
from .coded import CodedChannel
from .compression import Compressor
from .spectrum import Spectrum, laplacian_spectrum
from .topology import read_graph
from .transport import Transport
from .triggers import Trigger
from .weights import arc_weights


class Network:
    """A graph of agents, with the weights by which they mix their neighbours' values.

    If the nodes are the integers 0…N−1, agent ``i`` is node ``i``. Otherwise agents follow
    ``graph.nodes``. Self-loops and parallel edges are ignored.

    Args:
        graph: A connected networkx graph.
        weights: ``"metropolis"``, ``"uniform"`` (one over the greatest degree plus one),
            ``"edges"`` (Metropolis, in proportion to the edges' ``weight`` attributes), one number
            ``h`` for ``W = I − hL``, or a symmetric, doubly stochastic matrix.
        seed: Fixes everything random about a run. By default each run draws a seed from torch.
        group: A ``torch.distributed`` group, whose processes each hold some of the agents.
        placement: With a group, the rank that holds each agent. By default few edges are cut.
    """

    def __init__(
        self,
        graph: nx.Graph,
        weights: Any = "metropolis",
        compress: Compressor | None = None,
        seed: int | None = None,
        group: Any = None,
        *,
        placement: Any = None,
    ) -> None:
        if seed is not None:
            check_count("seed", seed, least=0)
        self.graph, self.compress, self.seed = graph, compress, seed
        self._topology = read_graph(graph)
        self._weights = arc_weights(graph, self._topology, weights)
        if group is None and placement is not None:
            raise ValueError("placement says which process holds each agent, so it needs a group too.")
        if group is None:
            self._transport = Transport(self._topology)
        else:
            processes = importlib.import_module(".processes", __package__)
            self._transport = processes.ProcessTransport(self._topology, self._weights, group, placement)
        self._known_spectrum: Spectrum | None = None
        self._traits: set[str] = set() if compress is None else {"compressed"}

    @property
    def nodes(self) -> Sequence[Hashable]:
        """Each agent's node, in the order of ``Result.agents``."""
        return self._topology.nodes

    @property
    def local_agents(self) -> list[int]:
        """The agents whose data this process passes in."""
        return list(self._transport.local)

    def __len__(self) -> int:
        return self._topology.agents

    def __repr__(self) -> str:
        return f"Network({len(self)} agents, {len(self._weights)} links)"

    def mixing_matrix(self) -> torch.Tensor:
        """``W`` as a dense float64 matrix, for inspection. Solvers never form it for a large graph."""
        matrix = np.zeros((len(self), len(self)))
        matrix[self._topology.receivers, self._topology.senders] = self._weights
        return torch.from_numpy(matrix + np.diag(1 - matrix.sum(1)))

    def _spectrum(self) -> Spectrum:
        if self._known_spectrum is None:
            self._known_spectrum = laplacian_spectrum(self._topology, self._weights)
        return self._known_spectrum

    def _open(self, like: torch.Tensor, trigger: Trigger | None) -> Channel:
        """A channel for one run on unknowns like this one."""
        kind = Channel if trigger is None and self.compress is None else CodedChannel
        return kind(
            self._topology,
            self._weights,
            self._transport,
            self._spectrum,
            like,
            trigger,
            self.seed,
            self.compress,
        )


def as_network(network: Network | nx.Graph) -> Network:
    return network if isinstance(network, Network) else Network(network)
