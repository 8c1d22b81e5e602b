"""One run's use of a network: the only way by which agents learn of each other."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._tensors import Scalar
from .compression import Compressor
from .ledger import Ledger
from .mixing import Arcs, FixedArcs
from .spectrum import Spectrum
from .topology import Topology
from .transport import Transport
from .triggers import Basis, Trigger

_FEW_SCALARS = 64


def message_bytes(value: Tensor) -> int:
    """The size of one agent's row, for one batch item."""
    shape = value.shape
    return (shape[2] if len(shape) == 3 else shape[2:].numel()) * value.itemsize


class Channel:
    """Sends, counts and reduces. Values have shape ``(agents, batch, ...)``.

    ``exchange`` is a round and returns *inboxes*: what agents and their neighbours are known to
    hold. An inbox starts with the local agents' rows, and is read through ``mix`` or ``arcs``.
    Nothing is changed in place, so a run can be saved, replayed and differentiated.
    """

    def __init__(
        self,
        topology: Topology,
        weights: np.ndarray,
        transport: Transport,
        spectrum: Callable[[], Spectrum],
        like: Tensor,
        trigger: Trigger | None,
        seed: int | None,
        compress: Compressor | None = None,
    ) -> None:
        self.compress = compress
        self.transport, self.trigger, self.seed, self._spectrum = transport, trigger, seed, spectrum
        self.agents, self.links = topology.agents, len(weights)
        size = (len(transport.local), len(transport.heard))
        self.given_arcs = FixedArcs(
            transport.receivers, transport.senders, weights[transport.arcs], size, like
        )
        self.arcs: Arcs = self.given_arcs
        """The arcs and weights of the latest round."""
        links = torch.as_tensor(topology.out_degrees(), device=like.device)
        if size[0] < self.agents:
            links = links[list(transport.local)]
        self.ledger = Ledger(links, like)
        self.round = 0
        self.memory: dict[str, Tensor] = {}
        self.gamma: Scalar = 0.0
        self.surrogate = False
        """Whether broadcasts carry a gradient with respect to ``gamma``."""

    @property
    def spectrum(self) -> Spectrum:
        return self._spectrum()

    def reweight(self, weights: Tensor | None) -> None:
        """Mix with other weights ``(arcs, 1, 1)`` from now on, or again with the network's own."""
        self.arcs = self.given_arcs if weights is None else self.given_arcs.reweighted(weights)

    def exchange(
        self, *values: Tensor, tag: str = "", extra: Sequence[Tensor] = (), bases: Sequence[Basis] = ()
    ) -> tuple[Tensor, ...]:
        """One round: every agent broadcasts ``values``, unless its trigger holds them back.

        Args:
            values: The parts of the message. One inbox is returned for each.
            tag: Tells apart the exchanges of one iteration, since each remembers its last message.
            extra: Set-up data that every agent sends as it is. Its inboxes are returned last.
            bases: For each value, the coordinates in which to compress it and to measure its change.
        """
        ledger = self.ledger
        self.round += 1
        ledger.rounds += 1
        parts = (*values, *extra) if extra else values
        ledger.full_broadcasts += 1
        for part in parts:
            ledger.full_bytes += message_bytes(part)
        return self.transport.fetch(parts)

    def assume(self, *values: Tensor, tag: str = "") -> None:
        """Code the first messages as changes from ``values``, which all agents share, not from zero."""

    def fidelity(self, size: int) -> float:
        """The share of a message of ``size`` numbers that survives compression, in (0, 1]."""
        return 1.0 if self.compress is None else self.compress.fidelity(size)

    def mix(self, x: Tensor, inbox: Tensor) -> Tensor:
        """``x_i + Σ_j w_ij (inbox_j − inbox_i)``, which is ``W x`` on a perfect network."""
        return self.arcs.mix(x, inbox)

    def laplacian(self, inbox: Tensor) -> Tensor:
        """``Σ_j w_ij (inbox_i − inbox_j)``."""
        return self.arcs.laplacian(inbox)

    def sum(self, scalars: Tensor) -> Tensor:
        """The network-wide sum ``(1, batch, few)`` of a few scalars, to choose steps or to stop."""
        return self.transport.reduce(self._few(scalars).sum(0, keepdim=True), "sum")

    def mean(self, scalars: Tensor) -> Tensor:
        return self.sum(scalars) / self.agents

    def max(self, scalars: Tensor) -> Tensor:
        return self.transport.reduce(self._few(scalars).amax(0, keepdim=True), "max")

    def generator(self, *stream: int) -> torch.Generator:
        """A CPU generator that depends only on the run's seed, the round and ``stream``."""
        if self.seed is None:
            self.seed = self.transport.shared_seed(int(torch.randint(2**62, ())))
        words = np.random.SeedSequence([self.seed, self.round, *stream]).generate_state(1, np.uint64)
        return torch.Generator().manual_seed(int(words[0]))

    def save(self) -> dict[str, Any]:
        return {
            "round": self.round,
            "seed": self.seed,
            "memory": dict(self.memory),
            "counts": self.ledger.settle(),
        }

    def load(self, saved: dict[str, Any]) -> None:
        self.ledger.settle()
        self.round, self.seed = saved["round"], saved["seed"]
        self.memory, self.ledger.totals = dict(saved["memory"]), dict(saved["counts"])

    def _few(self, scalars: Tensor) -> Tensor:
        if scalars.shape[2:].numel() > _FEW_SCALARS:
            raise ValueError(
                f"A network-wide reduction takes at most {_FEW_SCALARS} scalars from each agent, not "
                f"{scalars.shape[2:].numel()}. Send anything larger to the neighbours with exchange()."
            )
        self.ledger.reductions += 1
        return scalars
