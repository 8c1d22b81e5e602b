"""Imperfect networks of any size, by name."""

import networkx as nx

import torchdistopt as tdo


def unbalanced(agents):
    graph = nx.cycle_graph(agents, nx.DiGraph)
    graph.add_edges_from((node, 0) for node in range(2, agents, 2))
    graph.add_edge(1, agents // 2 + 1)
    return graph


def thirds(agents):
    """A ring with a third of its edges alive at a time."""
    graphs = [nx.empty_graph(agents) for _ in range(3)]
    for node in range(agents):
        graphs[node % 3].add_edge(node, (node + 1) % agents)
    return graphs


_FAULTS = {
    "loss": (nx.cycle_graph, {"drop_rate": 0.3}),
    "delay": (nx.cycle_graph, {"max_delay": 5}),
    "sleep": (nx.cycle_graph, {"sleep_rate": 0.2, "sleep_rounds": 4}),
    "digraph": (unbalanced, {}),
    "thirds": (thirds, {}),
    "pairs": (nx.complete_graph, {"pairwise": True}),
    "one peer": (tdo.one_peer_exponential, {}),
    "4 bits": (nx.cycle_graph, {"compress": tdo.Quantize(4)}),
    "top": (nx.cycle_graph, {"compress": tdo.TopK(0.25)}),
    "random": (nx.cycle_graph, {"compress": tdo.RandomK(0.5)}),
    "all undirected": (thirds, {"drop_rate": 0.2, "max_delay": 1, "compress": tdo.Quantize(4)}),
    "all directed": (unbalanced, {"drop_rate": 0.2, "max_delay": 1, "compress": tdo.Quantize(4)}),
}
NAMES = list(_FAULTS)


def network(name, agents=5, seed=0):
    graph, options = _FAULTS[name]
    return tdo.Network(graph(agents), seed=seed, **options)
