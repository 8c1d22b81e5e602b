"""What a method has to say about itself. The loop does the rest."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from .._tensors import Scalar
from ..network.channel import Channel
from ..problem.local import LocalProblem
from .stopping import Evidence, Monitor


class Tunable(NamedTuple):
    """A positive parameter of a method, which the user may give and ``Unrolled`` may learn."""

    high: float = float("inf")
    """It must stay below this."""
    per_agent: bool = True
    """Whether the optimum stays a fixed point when agents use different values."""


class Context:
    """What a method's ``init`` and ``step`` work with."""

    def __init__(self, problem: LocalProblem, network: Channel) -> None:
        self.problem = problem
        self.network = network
        self.values: dict[str, Scalar] = {}
        """This iteration's value of each tunable parameter."""
        self.iteration = 0
        """Steps taken so far, across resumes."""
        self.cache: dict[str, Any] = {}
        """Costly things that follow from the state and the values. It may be emptied at any time."""


class Method(ABC):
    """``init`` and ``step`` over a ``State`` of tensors ``(rows, batch or 1, ...)``.

    Unknowns are flattened to ``(agents, batch, unknowns)``. For each name in ``tunable`` that the
    user leaves out, ``auto_<name>(x0, run)`` gives the value.
    """

    State: ClassVar[Any]
    """A ``NamedTuple`` whose fields are tensors, or tuples or dicts of tensors."""
    tunable: ClassVar[dict[str, Tunable]] = {"step": Tunable()}
    handles: ClassVar[frozenset[str]] = frozenset()
    """The traits of problems and networks under which the method is exact."""
    needs: ClassVar[frozenset[str]] = frozenset()
    """The traits without which it does not apply."""
    stationary: ClassVar[bool] = False
    """Whether all steps after the first two are one function of the state, which can be compiled."""
    exchanges: int = 1
    """The most rounds that one step takes."""
    check_every: int = 10
    """Steps between stopping tests, each of which waits for the device."""

    @abstractmethod
    def init(self, x0: Tensor, run: Context) -> Any:
        """The first state. Nothing is sent yet."""

    @abstractmethod
    def step(self, state: Any, run: Context) -> Any:
        """The next state. The old one must stay as it is."""

    def can_resume(self, state: Any, run: Context) -> bool:
        """Whether a saved state is valid for this problem. If not, the method restarts from its ``x``."""
        return True

    def estimate(self, state: Any, run: Context) -> Tensor:
        """Each agent's current answer."""
        return state.x

    def evidence(self, state: Any, run: Context) -> Evidence:
        """What the stopping test checks. A method that takes constraints adds their forces."""
        return Evidence(run.problem.gradient(self.estimate(state, run)))

    def monitor(self, x0: Tensor, run: Context) -> Monitor:
        return Monitor(run.problem, run.network, x0)

    def report(self, state: Any, run: Context) -> dict[str, Any]:
        """Entries for ``Result.info``."""
        return {}
