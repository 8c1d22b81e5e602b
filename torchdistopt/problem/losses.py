"""Losses of a linear model, with closed-form derivatives."""

from typing import Any

import torch
from torch import Tensor

from .._tensors import Scalar, dot, is_concrete, left_multiply
from .lanes import Lanes
from .layout import Layout
from .rows import Rows
from .terms import Smooth, Term

_CACHE_BYTES = 2**20


class _Loss(Term):
    def __init__(self, rows: Rows) -> None:
        super().__init__()
        self._rows = rows
        self.shape = rows.shape

    def _batch_shape(self, agents: int) -> tuple[int, ...]:
        return self._rows.batch_shape


class LeastSquares(_Loss):
    r"""$\sum_i \tfrac12 \lVert A_i X - C_i \rVert^2$, where agent $i$ holds $A_i$ and $C_i$.

    Args:
        A: ``(*batch, agents, rows, d)``, or a list or a dict by node of ``(*batch, rows, d)``.
        C: The targets. The unknown is a vector ``(d,)`` if ``C.shape == A.shape[:-1]``, and a
            matrix ``(d, k)`` if ``C`` has ``k`` columns.
    """

    def __init__(self, A: Any, C: Any) -> None:
        super().__init__(Rows("LeastSquares", A, C))

    def _bind(self, layout: Layout) -> Smooth:
        return _LocalLeastSquares(*self._rows.place(layout)[:2])


class Logistic(_Loss):
    r"""$\sum_i \sum_r \log(1 + \exp(-y_{ir}\, a_{ir}^\top x))$ over each agent's rows.

    Args:
        A: ``(*batch, agents, rows, d)``, or a list or a dict by node of ``(*batch, rows, d)``.
        labels: One for each row, all 0 or 1, or all -1 or 1.
    """

    def __init__(self, A: Any, labels: Any) -> None:
        super().__init__(Rows("Logistic", A, labels, labels=True))
        given = self._rows.given[1]
        if is_concrete(self._rows.targets):
            values = torch.cat([t.detach().flatten().cpu().double() for t in given.tensors]).unique()
            found = set(values.tolist())
            if not (found <= {0, 1} or found <= {-1, 1}):
                allowed = {-1, 1} if -1 in found else {0, 1}
                index, wrong = next(
                    (i, strays)
                    for i, piece in enumerate(given.split(-2))
                    if (strays := set(piece.flatten().tolist()) - allowed)
                )
                raise ValueError(
                    f"Logistic's labels must be all 0/1 or all -1/+1, but agent {given.label(index)} "
                    f"has {min(wrong):g}. Map the two classes to 0 and 1."
                )

    def _bind(self, layout: Layout) -> Smooth:
        A, labels, real = self._rows.place(layout)
        return _LocalLogistic(A, 2 * (labels > 0).to(A.dtype) - 1, real)


def _gram_range(A: Tensor) -> tuple[Tensor, Tensor]:
    """The extreme eigenvalues of AᵀA, from the smaller of the two Gram matrices."""
    tall = A.shape[-2] >= A.shape[-1]
    eigenvalues = torch.linalg.eigvalsh(A.mT @ A if tall else A @ A.mT)
    return eigenvalues[..., :1].clamp(min=0) * tall, eigenvalues[..., -1:]


class _LocalLeastSquares(Smooth):
    quadratic = True

    def __init__(self, A: Tensor, C: Tensor) -> None:
        self.A, self.C = A, C
        rows, d = A.shape[-2:]
        # A Gram matrix squares the condition number, which float32 cannot afford.
        self.gram = A.mT @ A if rows > d and A.dtype == torch.float64 else None
        if self.gram is not None:
            self.moment = left_multiply(A.mT, C)
        # A vector unknown and one A for the whole batch need no reshaping at all.
        self.direct = A.shape[1] == 1 and C.shape[-1] == rows
        if self.direct:
            self.matrix = (A if self.gram is None else self.gram)[:, 0]
            self.transposed = self.matrix.mT
            self.offset = -(C if self.gram is None else self.moment)
        self.blocks: list[tuple[Tensor, Tensor, Tensor]] = []
        if self.direct and self.gram is None and A.is_cpu and A.numel() * A.itemsize > 8 * _CACHE_BYTES:
            agents = _CACHE_BYTES * 3 // 4 // (rows * d * A.itemsize)
            if agents >= 8:
                self.blocks = [
                    (a, a.mT, c)
                    for a, c in zip(self.matrix.split(agents), self.offset.split(agents), strict=True)
                ]

    def value(self, x: Tensor) -> Tensor:
        residual = left_multiply(self.A, x) - self.C
        return dot(residual, residual) / 2

    def gradient(self, x: Tensor) -> Tensor:
        if self.gram is not None:
            if self.direct:
                return torch.baddbmm(self.offset, x, self.matrix)
            return left_multiply(self.gram, x) - self.moment
        if self.blocks and torch.is_inference_mode_enabled():
            return self._blocked_gradient(x)
        if self.direct:
            return torch.bmm(torch.baddbmm(self.offset, x, self.transposed), self.matrix)
        return left_multiply(self.A.mT, left_multiply(self.A, x) - self.C)

    def _blocked_gradient(self, x: Tensor) -> Tensor:
        """Both products on a block of agents at a time, so that the second finds ``A`` in the cache."""
        gradient, agents = torch.empty_like(x), len(self.blocks[0][0])
        for (A, transposed, offset), own, out in zip(
            self.blocks, x.split(agents), gradient.split(agents), strict=True
        ):
            torch.bmm(torch.baddbmm(offset, own, transposed), A, out=out)
        return gradient

    def hessian_parts(self, x: Tensor) -> tuple[Tensor, Scalar]:
        return self.A, 0.0

    def curvature(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return _gram_range(self.A)

    def for_compiler(self) -> Smooth:
        vector = self.C.shape[-1] == self.A.shape[-2]
        if vector and Lanes.suit(self.A if self.gram is None else self.gram, self.C.shape[1]):
            return _LaneLeastSquares(self.A, self.C)
        return self


class _LaneLeastSquares(_LocalLeastSquares):
    def __init__(self, A: Tensor, C: Tensor) -> None:
        super().__init__(A, C)
        self.lanes = Lanes(A if self.gram is None else self.gram)
        self.targets = self.lanes.pack(C if self.gram is None else self.moment)

    def gradient(self, x: Tensor) -> Tensor:
        if x.shape[:2] != self.lanes.leading:  # another term brought a batch
            return super().gradient(x)
        residual = self.lanes.times(self.lanes.pack(x)) - self.targets
        return self.lanes.unpack(self.lanes.transposed_times(residual) if self.gram is None else residual)


class _LocalLogistic(Smooth):
    def __init__(self, A: Tensor, signs: Tensor, real: Tensor | None) -> None:
        self.A, self.signs, self.real = A, signs, real

    def _margins(self, x: Tensor) -> Tensor:
        return self.signs * left_multiply(self.A, x)

    def value(self, x: Tensor) -> Tensor:
        losses = -torch.nn.functional.logsigmoid(self._margins(x))
        return (losses if self.real is None else losses * self.real).sum(-1, keepdim=True)

    def gradient(self, x: Tensor) -> Tensor:
        return left_multiply(self.A.mT, -self.signs * torch.sigmoid(-self._margins(x)))

    def hessian_parts(self, x: Tensor) -> tuple[Tensor, Scalar]:
        decay = torch.exp(-self._margins(x).abs() / 2)
        return (decay / (1 + decay**2)).unsqueeze(-1) * self.A, 0.0  # √(σ(1 − σ)), overflow-free

    def curvature(self, x: Tensor) -> tuple[Tensor, Tensor]:
        high = _gram_range(self.A)[1] / 4
        return torch.zeros_like(high), high
