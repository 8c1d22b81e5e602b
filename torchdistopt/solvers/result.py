"""What a solver returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .history import History
from .status import Status


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The agents' answer, how the run ended, and what it cost. Counts go on across resumes."""

    x: Tensor
    """The agents' mean, ``(*batch, *shape)``."""
    agents: Tensor
    """Each agent's estimate, ``(*batch, agents, *shape)``."""
    converged: Tensor
    """Whether optimality, consensus and feasibility were all measured within ``tol``, ``(*batch,)``."""
    rounds: Tensor
    """Exchanges with the neighbours, set-up included, ``(*batch,)``."""
    broadcasts: Tensor
    """Messages sent by each agent to its neighbours, ``(*batch, agents)``."""
    bytes: Tensor
    """Payload over all links, ``(*batch,)``."""
    reductions: Tensor
    """Network-wide reductions of a few scalars, to choose steps and to stop, ``(*batch,)``."""
    history: History | None
    """Traces of the run, if the solver has ``history=True``."""
    state: dict[str, Any]
    """What ``state=`` needs to resume. It loads with ``torch.load(..., weights_only=True)``."""
    _codes: Tensor
    info: dict[str, Any] = field(default_factory=dict)
    """The solver's name, its step sizes, and whatever else the method reports."""

    @property
    def status(self) -> Any:
        """A ``Status``, or for a batch a NumPy array of them."""
        return np.array(list(Status), dtype=object)[self._codes.cpu().numpy()]

    def __repr__(self) -> str:
        if self._codes.ndim:
            outcome = f"{int(self.converged.sum())} of {self._codes.numel()} converged"
        else:
            outcome = self.status.name.lower().replace("_", " ")
        cost = f"{int(torch.max(self.rounds))} rounds, {int(self.bytes.sum()):,} bytes"
        return f"Result({self.info.get('solver')}: {outcome}, {cost}, x of shape {tuple(self.x.shape)})"
