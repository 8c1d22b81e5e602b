"""What the baselines with a proximal step share."""

from typing import Any

from torch import Tensor

from ..._tensors import Scalar, dot
from ..method import Context, Tunable
from ..solver import Solver
from ..stopping import Evidence


class _Proximal(Solver):
    """A method whose state has ``x``, the result of a proximal step, and that step's ``force``."""

    tunable = {"step": Tunable(per_agent=False)}
    handles = frozenset({"nonsmooth", "sets", "private sets"})

    def evidence(self, state: Any, run: Context) -> Evidence:
        return Evidence(run.problem.gradient(state.x), state.force, dot(state.force, state.x))

    def _prox(self, v: Tensor, step: Scalar, state: Any, run: Context) -> tuple[Tensor, Tensor]:
        if not run.problem.proxes:
            return v, state.force
        x = run.problem.prox(v, step)
        return x, (v - x) / step
