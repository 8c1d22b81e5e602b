"""Event triggers: rules by which an agent stays silent while its last message is good enough."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._options import check_choice, check_number
from .._tensors import Scalar, dot
from .mixing import Arcs
from .spectrum import Spectrum


class Basis(NamedTuple):
    """Each sender's own coordinates, in which errors in all directions do equal harm."""

    into: Callable[[Tensor, slice | Tensor], Tensor]
    """Takes values, and the rows of an inbox whose coordinates they are to be given in."""
    back: Callable[[Tensor], Tensor]
    """Takes a whole inbox."""


class Occasion(NamedTuple):
    """What an agent may consult when it decides whether to send."""

    values: Sequence[Tensor]
    """What it would send."""
    last: Sequence[Tensor]
    """The inboxes of what it and its neighbours sent last."""
    arcs: Arcs
    round: int
    memory: dict[str, Tensor]
    """The trigger's own tensors ``(agents, batch, ...)``, kept between rounds and in saved states."""
    bases: Sequence[Basis] = ()

    def errors(self) -> list[Tensor]:
        """The squared distance of each value from what was sent last."""
        gaps = [x - last[: len(x)] for x, last in zip(self.values, self.last, strict=True)]
        return self.squares(gaps, slice(self.arcs.agents))

    def squares(self, gaps: Sequence[Tensor], rows: slice | Tensor) -> list[Tensor]:
        """The squared length of a gap in each value, as the agents at ``rows`` measure it."""
        if self.bases:
            gaps = [basis.into(gap, rows) for basis, gap in zip(self.bases, gaps, strict=True)]
        return [dot(gap, gap) for gap in gaps]


class Trigger(ABC):
    """An agent sends when its error reaches its threshold, which is proportional to ``gamma``."""

    def __init__(self, gamma: float | None) -> None:
        if gamma is not None:
            check_number("gamma", gamma, closed="[)")
        self.gamma = gamma

    @abstractmethod
    def auto_gamma(self, spectrum: Spectrum) -> float: ...

    @abstractmethod
    def compare(self, occasion: Occasion, gamma: Scalar) -> tuple[Tensor, Tensor]:
        """Each agent's error and threshold, ``(agents, batch, 1)`` each."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in vars(self).items())})"


class RelativeTrigger(Trigger):
    r"""Send when the change since the last message outweighs the disagreement with the neighbours.

    With $\tilde x$ for what was sent last, each value $x$ of a message has

    $$
    \mathrm{flag}_i = \lVert \tilde x_i - x_i \rVert^2
        - \gamma \sum_j w_{ij} \lVert \tilde x_j - \tilde x_i \rVert^2 .
    $$

    Args:
        gamma: Larger values send less often. By default it follows from the graph.
        rule: Send when the ``"sum"`` of the flags is at least zero, or when their ``"max"`` is.
    """

    def __init__(self, gamma: float | None = None, rule: str = "sum") -> None:
        super().__init__(gamma)
        check_choice("rule", rule, ("sum", "max"))
        self.rule = rule

    def auto_gamma(self, spectrum: Spectrum) -> float:
        # Stale values disturb gossip by about √(γλₙ) of the disagreement, which must stay below 1.
        return 0.7 / spectrum.radius

    def compare(self, occasion: Occasion, gamma: Scalar) -> tuple[Tensor, Tensor]:
        gaps = [occasion.arcs.differences(last) for last in occasion.last]
        errors = torch.cat(occasion.errors(), -1)
        thresholds = gamma * occasion.arcs.collect(
            torch.cat(occasion.squares(gaps, occasion.arcs.receivers), -1)
        )
        if self.rule == "sum":
            return errors.sum(-1, keepdim=True), thresholds.sum(-1, keepdim=True)
        worst = (errors - thresholds).argmax(-1, keepdim=True)
        return errors.gather(-1, worst), thresholds.gather(-1, worst)
