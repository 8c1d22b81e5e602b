"""Gossip SGD over compressed links."""

from typing import Any

import networkx as nx

from ...network.network import Network
from .gossip_sgd import GossipSGD


class ChocoSGD(GossipSGD):
    r"""CHOCO-SGD (Koloskova, Stich and Jaggi, ICML 2019), for ``Network(graph, compress=...)``.

    An agent and its neighbours keep a public copy $\hat Y_i$, and only its compressed change travels:

    $$
    \begin{aligned}
    Y_i &= X_i - \zeta_k \nabla F_i(X_i, \xi_i) \\
    \hat Y_i^+ &= \hat Y_i + Q(Y_i - \hat Y_i) \\
    X_i^+ &= Y_i + \kappa \textstyle\sum_j w_{ij} (\hat Y_j^+ - \hat Y_i^+)
    \end{aligned}
    $$

    The network does the second line, so this is the step of ``GossipSGD``, without its
    correction. It takes the same problems and arguments. ``kappa`` is that paper's $\gamma$.
    By default it follows from the share of a message that survives compression.
    """

    def __init__(self, network: Network | nx.Graph, *, correction: bool = False, **options: Any) -> None:
        super().__init__(network, correction=correction, **options)
