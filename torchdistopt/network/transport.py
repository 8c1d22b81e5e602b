"""How messages get from agent to agent. Within one process they are already there."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .topology import Topology


class Transport:
    """The agents that this process holds, the arcs into them, and the moves across processes.

    An *inbox* has one row for each agent of ``heard``: first the local agents, then their
    neighbours elsewhere. ``receivers`` and ``senders`` give each local arc's rows in an inbox,
    and ``arcs`` its index in the topology.
    """

    rank, processes = 0, 1

    def __init__(self, topology: Topology) -> None:
        self.local: Sequence[int] = range(topology.agents)
        self.heard: Sequence[int] = self.local
        self.arcs = np.arange(len(topology.senders))
        self.receivers, self.senders = topology.receivers, topology.senders
        self.reverse = topology.reverse()

    def fetch(self, parts: tuple[Tensor, ...], sent: Tensor | None = None) -> tuple[Tensor, ...]:
        """Turn the local agents' messages, ``(agents, batch, ...)`` each, into inboxes.

        ``sent`` is a mask ``(agents, batch, 1)`` of those who send. Rows of the others do not
        travel, and arrive as zeros if they are not local. With a mask, its inbox is returned last.
        """
        return parts if sent is None else (*parts, sent)

    def swap(self, messages: Tensor) -> Tensor:
        """Send row ``a`` back along local arc ``a``, and return what arrives on each arc."""
        return messages[torch.as_tensor(self.reverse, device=messages.device)]

    def reduce(self, partial: Tensor, operation: str) -> Tensor:
        """Combine the processes' partial results by ``"sum"`` or ``"max"``."""
        return partial

    def track(self, inputs: Sequence[Tensor]) -> bool:
        """Whether ``inputs`` need gradients in any process. ``release`` must then end the run.

        The messages between the two run backwards in all processes alike, whatever their losses.
        """
        return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)

    def shared(self, parameter: Tensor) -> Tensor:
        """A parameter of which each process has a copy. Every copy receives the whole gradient."""
        return parameter

    def tracked(self, tensor: Tensor) -> Tensor:
        """``tensor``, requiring a gradient in all processes or in none, so that code may branch on that."""
        return tensor

    def release(self, own: Sequence[Tensor], common: Sequence[Tensor] = ()) -> tuple[Tensor, ...]:
        """The results of a tracked run: this process's ``own``, then those ``common`` to all.

        The processes' losses add up, except that a loss on a common result counts once.
        """
        return (*own, *common)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run a block without messages, such that an error in one process raises in all."""
        yield

    def agree(self, facts: Mapping[str, object]) -> None:
        """Raise if the processes differ in any of ``facts``."""

    def gather(self, value: Any) -> list[Any]:
        """Each process's ``value``, which JSON can hold. For bookkeeping, never for agents' data."""
        return [value]

    def shared_seed(self, seed: int) -> int:
        """One of the processes' seeds, the same for all."""
        return seed
