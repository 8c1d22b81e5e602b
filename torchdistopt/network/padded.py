"""Mixing in a form that a compiler can fuse with the rest of a round."""

import torch
from torch import Tensor

from .mixing import Arcs

_WASTE = 4


class PaddedArcs(Arcs):
    """Every agent's senders as one row of a table, so that a sum over arcs only gathers."""

    def __init__(self, arcs: Arcs, degrees: Tensor) -> None:
        super().__init__(arcs.receivers, arcs.senders, arcs.weights, arcs.agents)
        slots = torch.arange(int(degrees.max()), device=degrees.device)
        real = slots < degrees[:, None]
        self.table = torch.where(real, (degrees.cumsum(0) - degrees)[:, None] + slots, 0)
        self.neighbours = arcs.senders[self.table]
        self.table_weights = arcs.weights[self.table] * real[..., None, None]

    @staticmethod
    def of(arcs: Arcs) -> Arcs:
        """The table, unless a hub would make most of it padding."""
        degrees = torch.bincount(arcs.receivers, minlength=arcs.agents)
        if 0 < int(degrees.max()) * arcs.agents <= _WASTE * len(arcs.receivers):
            return PaddedArcs(arcs, degrees)
        return arcs.reweighted(arcs.weights)

    def collect(self, values: Tensor) -> Tensor:
        return (self.table_weights * values[self.table]).sum(1)

    def laplacian(self, inbox: Tensor) -> Tensor:
        return (self.table_weights * (inbox[: self.agents, None] - inbox[self.neighbours])).sum(1)
