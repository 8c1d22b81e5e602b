"""The passes of gossip over an equation's products: their length, their rounds and their answers."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...network.channel import Channel
from ...network.chebyshev import chebyshev_step
from ..method import Context
from .blocks import equation_of
from .direct import least_squares
from .heard import Heard
from .products import Parts, Products, shrunk

_HASTY, _PATIENT = 20, 5000
_ENTRIES_ON_ARCS = {torch.float32: 2**22, torch.float64: 2**16}


class State(NamedTuple):
    x: Tensor
    start: Tensor
    first: Parts  # each agent's estimates of the first pass's sums
    second: Parts
    moves: Parts  # how the latest round of gossip changed them
    admm: dict[str, Any]
    fingerprint: Tensor


class Passes:
    """Each pass takes ``length`` rounds, after which the sums are exact to rounding."""

    def __init__(self, run: Context) -> None:
        self.run, self.equation = run, equation_of(run)
        network, layout = run.network, run.problem.layout
        eps = torch.finfo(layout.dtype).eps
        # The product that waits for another sum trails it by some rounds.
        self.length = math.ceil(1.2 * network.spectrum.chebyshev_rounds(eps / network.agents)) + 1
        self.end = self.length * (2 if shrunk(self.equation) else 1)
        self.noise = eps * max(*layout.shape, self.length, 32)
        self.constrained = bool(run.problem.sets or run.problem.constraints)

    def gossip(self, state: State) -> State:
        """One round. It works on the moves, whose rounding errors fade as the agents come to agree."""
        network = self.run.network
        second, index = divmod(self.run.iteration, self.length)
        products = self.products(state, bool(second))
        sums = products.own_terms() if index == 0 else state.second if second else state.first
        moves, (momentum, pull) = {}, _chebyshev_weights(index, network)
        for name, inbox in zip(sums, network.exchange(*sums.values()), strict=True):
            move = _laplacian(network, inbox).mul_(pull)
            moves[name] = move.add_(state.moves[name], alpha=momentum) if index else move
        sums = {name: total + moves[name] for name, total in sums.items()}
        sums |= {name: sums[name] + news for name, news in products.last_product(moves["C"]).items()}
        state = state._replace(second=sums) if second else state._replace(first=sums)
        return state._replace(moves=moves if index + 1 < self.length else {})

    def products(self, state: State, second: bool) -> Products:
        if not second:
            return Products(self.equation, None, self.noise)
        if "products" not in self.run.cache:
            self.run.cache["products"] = Products(self.equation, state.first, self.noise)
        return self.run.cache["products"]

    def heard(self, state: State, rounds: int) -> Heard:
        """The equation after so many ``rounds``. The second pass counts once it is complete."""
        second = rounds >= 2 * self.length and self.end > self.length
        return self.products(state, second).heard(state.second if second else state.first)

    def solve(self, heard: Heard, rounds: int) -> tuple[Tensor, Tensor]:
        """Each agent's solution, moved into its sets, and whether it was reached."""
        final = rounds >= self.end and not self.constrained
        x, reached = least_squares(heard, self.noise, _PATIENT if final else _HASTY)
        return self.run.problem.prox(x.expand(-1, self.equation.layout.batch, -1), 1.0), reached


def _chebyshev_weights(index: int, network: Channel) -> tuple[float, float]:
    """The next move is linear in the last one and in the Laplacian, with these weights."""
    step: Any = chebyshev_step  # on plain numbers
    return step(0.0, -1.0, 0.0, index, network.spectrum), step(0.0, 0.0, 1.0, index, network.spectrum)


def _laplacian(network: Channel, inbox: Tensor) -> Tensor:
    """By differences if they are cheap or digits scarce: a matrix product is not quite 0 at consensus."""
    arcs = network.given_arcs
    if network.links * inbox[0].numel() > _ENTRIES_ON_ARCS[inbox.dtype]:
        return arcs.laplacian(inbox)
    return arcs.collect(arcs.differences(inbox))
