"""The metric of ADMM's penalty: the network's mean Hessian, learnt by gossip.

In that metric every direction converges at the pace of the graph, however the data are scaled.
The gossip rides on ADMM's own messages, so it costs bytes but no rounds.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._tensors import diagonal, finite, positive_or
from ...network.channel import Channel
from ...network.chebyshev import chebyshev_step
from ..method import Context
from .hessian import DENSE_WIDTH
from .matrices import Symmetric

Metric = dict[str, Any]

_DENSE_ENTRIES = 2**26
_SHORTEST_EPOCH = 10
_EPOCHS = 7


def gossip_rounds(network: Channel) -> int:
    """Enough that every agent's Hessian has between half and 1.5 times its due weight everywhere."""
    return network.spectrum.chebyshev_rounds(1 / (2 * network.agents))


def mean_curvature(hessian: Symmetric, network: Channel) -> Tensor:
    return positive_or(network.mean(hessian.diagonal().mean(-1, keepdim=True)), 1.0)


def first(kind: str, hessian: Symmetric, network: Channel) -> Metric:
    """A multiple of the identity, which serves until the gossip has finished."""
    width = hessian.shift.shape[-1]
    unit = mean_curvature(hessian, network)
    entries = (torch.ones_like(unit) if kind == "identity" else unit).expand(
        len(network.transport.heard), -1, width
    )
    dense = kind == "hessian" and width <= DENSE_WIDTH and network.links * width**2 <= _DENSE_ENTRIES
    return {"metric": torch.diag_embed(entries) if dense else entries, "unit": unit}


def on_edges(metric: Metric, network: Channel) -> Tensor:
    own, other = network.arcs.ends(metric["metric"])
    return (own + other) / 2


def phase(kind: str, run: Context) -> int | None:
    """How far the current gossip has come, if there is one. A varying Hessian is gossiped again."""
    if kind == "identity":
        return None
    rounds = gossip_rounds(run.network)
    epoch = max(rounds + 1, _SHORTEST_EPOCH)
    starts = [0] if run.problem.constant_hessian else [0] + [epoch * 2**k for k in range(_EPOCHS)]
    elapsed = run.iteration - max(start for start in starts if start <= run.iteration)
    return elapsed if elapsed <= rounds else None


def message(metric: Metric, hessian: Symmetric, phase: int | None, run: Context) -> tuple[Tensor, ...]:
    """What an agent adds to its message: its Hessian's upper triangle or diagonal, as gossiped so far."""
    if phase is None:
        return ()
    if phase:
        return metric["gossip"]
    if metric["metric"].ndim == 3:
        return (hessian.diagonal(),)
    matrix = hessian.as_dense()
    rows, columns = torch.triu_indices(matrix.shape[-1], matrix.shape[-1], device=matrix.device)
    # Sharing costs rounds the normal equations, which only float64 has the digits for.
    if run.problem.constant_hessian and matrix.dtype == torch.float64:
        return matrix[..., rows, columns], run.problem.gradient(run.problem.layout.zeros())
    return (matrix[..., rows, columns],)


def listen(
    metric: Metric, sent: Sequence[Tensor], heard: Sequence[Tensor], phase: int | None, network: Channel
) -> Metric:
    """Take a step of the gossip. What is heard in its last round becomes the metric."""
    if phase is None:
        return metric
    own, previous = (metric["own"], metric["previous"]) if phase else (sent, sent)
    if phase < gossip_rounds(network):
        gossip = tuple(
            chebyshev_step(now, before, network.given_arcs.laplacian(inbox), phase, network.spectrum)
            for now, before, inbox in zip(sent, previous, heard, strict=True)
        )
        return {**metric, "own": own, "previous": sent, "gossip": gossip}
    unit, width = metric["unit"], metric["metric"].shape[-1]
    if metric["metric"].ndim == 3:
        return {"metric": _filled(heard[0].abs(), unit), "unit": unit}
    learnt = {"metric": _positive_definite(_unpacked(heard[0], width), unit), "unit": unit}
    if len(sent) == 2:
        learnt |= {"hessian gained": _unpacked(sent[0] - own[0], width), "gradient gained": sent[1] - own[1]}
    return learnt


def _unpacked(triangle: Tensor, width: int) -> Tensor:
    index = torch.arange(width, device=triangle.device)
    row, column = torch.minimum(index[:, None], index), torch.maximum(index[:, None], index)
    return triangle[..., row * (2 * width - row - 1) // 2 + column]


def _positive_definite(matrix: Tensor, unit: Tensor) -> Tensor:
    root = _filled(diagonal(matrix).abs(), unit).sqrt()
    scales = root.unsqueeze(-1) * root.unsqueeze(-2)
    eigenvalues, V = torch.linalg.eigh(finite(matrix / scales).detach())
    rounding = (
        4 * matrix.shape[-1] ** 0.5 * torch.finfo(matrix.dtype).eps * eigenvalues[..., -1:].clamp(min=1)
    )
    # Without a penalty, agents would never agree along the directions that no data pins down.
    lifted = torch.where(eigenvalues.abs() <= rounding, 1.0, eigenvalues.abs())
    return matrix + (V * (lifted - eigenvalues).unsqueeze(-2)) @ V.mT * scales


def _filled(entries: Tensor, unit: Tensor) -> Tensor:
    return positive_or(entries, positive_or(entries.mean(-1, keepdim=True), unit))
