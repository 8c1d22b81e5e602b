"""Derivatives of all agents' functions at once, by ``torch.func``.

Agents and batch items do not interact, so one pullback serves all of them.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._tensors import dot, finite, norm, positive_or, probes

Function = Callable[[Tensor], Tensor]
_POWER_ITERATIONS = 20


def pullback(fn: Function, x: Tensor) -> tuple[Tensor, Function]:
    """``fn(x)`` and the map ``v ↦ Jᵀv``."""
    value, vjp = torch.func.vjp(fn, x)[:2]
    return value, lambda v: vjp(v)[0]


def jacobian(fn: Function, x: Tensor) -> tuple[Tensor, Tensor]:
    """``fn(x)`` and each agent's Jacobian, ``(agents, batch, outputs, unknowns)``."""
    value, vjp = pullback(fn, x)
    basis = torch.eye(value.shape[-1], dtype=x.dtype, device=x.device)
    return value, torch.func.vmap(lambda e: vjp(e.expand_as(value)), out_dims=2, chunk_size=256)(basis)


def eigenvalue_range(gradient: Function, x: Tensor) -> tuple[Tensor, Tensor]:
    """Estimate the Hessian's extreme eigenvalues at ``x`` by power iteration."""
    hessian_times = pullback(gradient, x)[1]

    def largest(multiply: Function) -> Tensor:
        v = probes(1, x)[:, 0].expand_as(x)
        for _ in range(_POWER_ITERATIONS):
            v = finite(multiply(v / positive_or(norm(v), 1.0)))
        return norm(v)

    high = largest(hessian_times)
    return (high - largest(lambda v: high * v - hessian_times(v))).clamp(min=0), high


def secant_curvature(gradient: Function, x: Tensor, move: Tensor) -> Tensor:
    """The mean curvature between ``x`` and ``x + move``."""
    return finite(dot(gradient(x + move) - gradient(x), move) / positive_or(dot(move, move), 1.0))
