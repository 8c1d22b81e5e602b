"""Regularizers. Each counts once in the total, so an agent holds one N-th of it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._options import check_number
from .._tensors import Scalar, dot
from .layout import Layout
from .spectral import shrink_singular_values
from .terms import Prox, Smooth, Term


class _Regularizer(Term):
    def __init__(self, w: Any) -> None:
        super().__init__()
        self.w = self._take("w", w)
        check_number(f"{type(self).__name__}'s w", self.w, closed="[)")

    def _batch_shape(self, agents: int) -> tuple[int, ...]:
        return tuple(self.w.shape)

    def _share(self, layout: Layout) -> Tensor:
        return layout.shared(layout.cast(self.w), 0).unsqueeze(-1) / len(layout.nodes)


class Ridge(_Regularizer):
    r"""$\tfrac{w}{2} \lVert X \rVert^2$. The weight ``w`` is a number, or a tensor over the batch."""

    def _bind(self, layout: Layout) -> Smooth:
        return _LocalRidge(self._share(layout))


class L1(_Regularizer):
    r"""$w \lVert X \rVert_1$. The weight ``w`` is a number, or a tensor over the batch."""

    _trait = "nonsmooth"

    def _bind(self, layout: Layout) -> Prox:
        w = self._share(layout)

        def soft_threshold(v: Tensor, step: Scalar) -> Tensor:
            return v - v.clamp(-step * w, step * w)

        return Prox(soft_threshold, lambda x: w * x.abs().sum(-1, keepdim=True), separable=True)


class NuclearNorm(_Regularizer):
    r"""$w \lVert X \rVert_*$. The weight ``w`` is a number, or a tensor over the batch."""

    _trait = "nonsmooth"

    def _bind(self, layout: Layout) -> Prox:
        shape, w = layout.shape, self._share(layout)
        if len(shape) != 2:
            raise ValueError(
                f"NuclearNorm needs a matrix unknown, but its shape is {shape}. Use L1 or Ridge."
            )
        return Prox(
            lambda v, step: shrink_singular_values(v.unflatten(-1, shape), step * w).flatten(-2),
            lambda x: w * torch.linalg.svdvals(x.unflatten(-1, shape)).sum(-1, keepdim=True),
        )


class Proximal(Term):
    r"""A regularizer $r$ given by its proximal operator, which may be a learned ``nn.Module``.

    Args:
        prox: ``prox(v, t)`` returns $\arg\min_x t\,r(x) + \tfrac12 \lVert x - v \rVert^2$ for one
            ``v`` of the unknown's shape and a scalar tensor ``t``. It runs under ``torch.func.vmap``.
    """

    _trait = "nonsmooth"

    def __init__(self, prox: Callable[[Tensor, Tensor], Tensor]) -> None:
        super().__init__()
        if not callable(prox):
            raise TypeError(f"Proximal takes a function prox(v, t), not {type(prox).__name__}.")
        self.prox = prox

    def _bind(self, layout: Layout) -> Prox:
        def apply(v: Tensor, step: Scalar) -> Tensor:
            steps = (layout.zeros(1) + step / len(layout.nodes)).flatten()
            points = v.reshape(-1, *layout.shape)
            moved = torch.func.vmap(self.prox)(points, steps)
            if moved.shape != points.shape:
                raise ValueError(
                    f"Proximal's prox must keep the shape {layout.shape}, "
                    f"but returned {tuple(moved.shape[1:])}."
                )
            return moved.reshape(v.shape)

        return Prox(apply, lambda x: layout.zeros(1) + torch.nan)  # its value is unknown


class _LocalRidge(Smooth):
    quadratic = True

    def __init__(self, w: Tensor) -> None:
        self.w = w

    def value(self, x: Tensor) -> Tensor:
        return self.w / 2 * dot(x, x)

    def gradient(self, x: Tensor) -> Tensor:
        return self.w * x

    def hessian_parts(self, x: Tensor) -> tuple[None, Scalar]:
        return None, self.w

    def curvature(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.w, self.w
