"""Opt-in traces of a run."""

import time
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._tensors import positive_or


@dataclass(frozen=True, eq=False)
class History:
    """A run's records, with time first. Counts are running totals."""

    agents: Tensor
    """``(records, *batch, agents, *shape)``."""
    rounds: Tensor
    """``(records, *batch)``."""
    broadcasts: Tensor
    """``(records, *batch, agents)``."""
    bytes: Tensor
    """``(records, *batch)``."""
    seconds: Tensor
    """``(records,)``."""

    def error(self, optimum: Any = None) -> Tensor:
        """The worst agent's distance from ``optimum`` over its norm, ``(records, *batch)``.

        Without an optimum, the agents' last mean stands in for it.
        """
        axis = self.rounds.ndim - 1
        last = self.agents[-1].mean(axis)
        optimum = last if optimum is None else torch.as_tensor(optimum).to(last).expand_as(last)
        target = optimum.reshape(*self.rounds.shape[1:], 1, -1)
        distances = (self.agents.reshape(*self.broadcasts.shape, -1) - target).norm(dim=-1)
        return distances.amax(-1) / positive_or(target.norm(dim=-1)[..., 0], 1.0)


class Recorder:
    def __init__(self) -> None:
        self.records: list[list[Tensor]] = []
        self.seconds: list[float] = []
        self.start = time.perf_counter()

    def add(self, agents: Tensor, counts: dict[str, Tensor]) -> None:
        self.records.append(
            [t.detach() for t in (agents, counts["rounds"], counts["broadcasts"], counts["bytes"])]
        )
        self.seconds.append(time.perf_counter() - self.start)

    def history(self) -> History:
        agents, rounds, broadcasts, payload = (
            torch.stack(trace) for trace in zip(*self.records, strict=True)
        )
        return History(agents, rounds, broadcasts, payload, torch.tensor(self.seconds, dtype=torch.float64))
