"""What goes wrong on the links, and the draw of it for one round."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._options import check_count, check_number
from .schedule import Schedule

_LONGEST_DELAY = 1000


@dataclass(frozen=True)
class Faults:
    drop_rate: float
    max_delay: int
    sleep_rate: float
    sleep_rounds: int

    def __post_init__(self) -> None:
        check_number("drop_rate", self.drop_rate, high=1, closed="[)")
        check_number("sleep_rate", self.sleep_rate, high=1, closed="[)")
        check_count("sleep_rounds", self.sleep_rounds)
        check_count("max_delay", self.max_delay, least=0)
        check_number("max_delay", self.max_delay, high=_LONGEST_DELAY, closed="[]")

    def traits(self) -> set[str]:
        found = {"lossy": self.drop_rate or self.sleep_rate, "delayed": self.max_delay}
        return {trait for trait, holds in found.items() if holds}

    def pace(self) -> float:
        """About how fast news travels, where 1 is a hop in each round."""
        arrives = (1 - self.drop_rate) * (1 - self.sleep_rate) ** 2
        return float(1 / (1 / arrives + self.max_delay / 2 + self.sleep_rate * (self.sleep_rounds - 1)))


class Fate(NamedTuple):
    """One round on every arc of the network, ``(arcs, batch or 1, 1)`` each."""

    gain: Tensor
    """The arc's weight over its mean weight."""
    share: Tensor
    tried: Tensor
    """The arc is there, and its sender is awake."""
    delay: Tensor
    """Rounds until the message arrives; more than ``max_delay`` if it never does."""


class Lottery:
    """Draws for the whole network, on the CPU, so that every process and device sees the same."""

    def __init__(self, schedule: Schedule, faults: Faults, batch: int) -> None:
        self.faults, self.pairwise, self.batch = faults, schedule.pairwise, batch
        topology, mean = schedule.topology, schedule.weights.mean(0)
        self.agents = topology.agents
        self.receivers, self.senders = torch.tensor(topology.receivers), torch.tensor(topology.senders)
        self.gains = torch.tensor(schedule.weights / (mean + (mean == 0)))[..., None, None]
        self.shares = torch.tensor(schedule.shares)[..., None, None]
        if self.pairwise:
            self.edges = torch.minimum(torch.arange(len(mean)), torch.tensor(topology.reverse()))

    def draw(self, round: int, generator: Callable[[int, int], torch.Generator]) -> Fate:
        """The fate of ``round``, counted from 0. ``generator`` takes a time and a stream."""
        faults, size = self.faults, (len(self.senders), self.batch, 1)
        gain, share = self.gains[round % len(self.gains)], self.shares[round % len(self.gains)]
        if self.pairwise:
            paired = self._pairs(torch.rand(size, generator=generator(round, 2), dtype=torch.float64))
            gain, share = 0.5 * paired / share, 0.5 * paired.double()
        tried = arrives = gain > 0
        if faults.sleep_rate:
            lots = torch.rand(
                self.agents, self.batch, 1, generator=generator(round // faults.sleep_rounds, 3)
            )
            awake = lots >= faults.sleep_rate
            tried = tried & awake[self.senders]
            arrives = tried & awake[self.receivers]
        if faults.drop_rate:
            arrives = arrives & (torch.rand(size, generator=generator(round, 4)) >= faults.drop_rate)
        delay: Tensor | int = 0
        if faults.max_delay:
            delay = torch.randint(faults.max_delay + 1, size, generator=generator(round, 5))
        return Fate(gain, share * tried, tried, torch.where(arrives, delay, faults.max_delay + 1))

    def _pairs(self, lots: Tensor) -> Tensor:
        lots = lots[self.edges]
        index = self.receivers.view(-1, 1, 1).expand_as(lots)
        best = lots.new_zeros(self.agents, self.batch, 1).scatter_reduce(0, index, lots, "amax")
        return (lots == best[self.receivers]) & (lots == best[self.senders])
