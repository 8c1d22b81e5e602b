"""The force with which a penalty pushes each agent towards its own equalities and inequalities."""

import torch
from torch import Tensor

from ..._tensors import identity_like, left_multiply, norm, positive_or
from ...problem.derivatives import jacobian
from ...problem.local_constraints import LocalConstraints

MOST_ROWS = 2000
_SWEEPS = 8
_EQUALITY_DAMPING, _INEQUALITY_DAMPING = 1e-3, 0.3


class Penalty:
    """The constraints linearised at ``x``. Their force is ``∇hᵀμ``, for multipliers ``μ``."""

    def __init__(self, constraints: LocalConstraints, x: Tensor) -> None:
        self.constraints = constraints
        # Linear constraints act alike on each column of the unknown, so their matrix is small.
        self.columns = constraints.columns if constraints.linear else 1
        if constraints.linear:
            assert constraints.E is not None
            self.J, self.level = constraints.E, constraints.b
        else:
            values, self.J = jacobian(constraints, x)
            self.level = left_multiply(self.J, x) - values
        lengths = positive_or(norm(self.J), 1.0)
        self.lengths = lengths[..., 0].repeat_interleave(self.columns, -1)
        equal = constraints.is_equality[..., :: self.columns]
        damping = torch.where(equal, _EQUALITY_DAMPING, _INEQUALITY_DAMPING).to(x.dtype)
        self.damping = damping.repeat_interleave(self.columns, -1)
        self.gram = (self.J / lengths) @ (self.J / lengths).mT
        self.inverse = torch.linalg.inv_ex(self.gram + identity_like(self.gram) * damping.unsqueeze(-1))[0]

    def values(self, y: Tensor) -> Tensor:
        return left_multiply(self.J, y) - self.level

    def force(self, multipliers: Tensor) -> Tensor:
        return left_multiply(self.J.mT, multipliers)

    def squared(self, x: Tensor, gains: tuple[float, float]) -> Tensor:
        """The multipliers of ``P_g (g + |g|)² + P_h h²``."""
        values = self.values(x)
        return torch.where(self.constraints.is_equality, 2 * gains[1] * values, 8 * gains[0] * values.relu())

    def exact(self, y: Tensor, multipliers: Tensor, step: Tensor) -> Tensor:
        """The least multipliers that make ``y`` feasible, if it was reached with ``multipliers``.

        This is the dual of a projection, by Douglas–Rachford sweeps from the last step's answer.
        What they leave undone is made up in the next step, so the fixed point is exact.
        """
        equal, damping = self.constraints.is_equality, self.damping
        pushed, excess = step * multipliers * self.lengths, self.values(y) / self.lengths
        target = excess + left_multiply(self.gram, pushed)
        s = torch.where(equal | (pushed > 0), pushed, excess.clamp(max=0) / damping)
        for _ in range(_SWEEPS):
            allowed = torch.where(equal, s, s.relu())
            s = s - allowed + left_multiply(self.inverse, torch.addcmul(target, damping, 2 * allowed - s))
        return torch.where(equal, s, s.relu()) / (step * self.lengths)
