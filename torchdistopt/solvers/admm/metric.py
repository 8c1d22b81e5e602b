"""The metric of ADMM's penalty: the network's mean Hessian, learnt by gossip.

In that metric every direction converges at the pace of the graph, however the data are scaled.
The gossip rides on ADMM's own messages, so it costs bytes but no rounds.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._tensors import diagonal, finite, identity_like, positive_or
from ...network.channel import Channel
from ...network.chebyshev import chebyshev_step
from ..method import Context
from .hessian import DENSE_WIDTH
from .matrices import Symmetric, packed, unpacked
from .resolution import free_direction

Metric = dict[str, Any]

_DENSE_ENTRIES = 2**26
_SHORTEST_EPOCH = 10
_EPOCHS = 7
_KEPT = 1 / 16


def gossip_rounds(network: Channel) -> int:
    """Enough that every agent's Hessian has between half and 1.5 times its due weight everywhere."""
    return network.spectrum.chebyshev_rounds(1 / (2 * network.agents))


def mean_curvature(hessian: Symmetric, network: Channel) -> Tensor:
    return positive_or(network.mean(hessian.diagonal().mean(-1, keepdim=True)), 1.0)


def fits_densely(width: int, network: Channel) -> bool:
    return width <= DENSE_WIDTH and network.links * width**2 <= _DENSE_ENTRIES


def first(kind: str, hessian: Symmetric, rows: int, run: Context) -> Metric:
    """A multiple of the identity, which serves until the gossip has finished."""
    width, network = hessian.shift.shape[-1], run.network
    unit = mean_curvature(hessian, network)
    entries = (torch.ones_like(unit) if kind == "identity" else unit).expand(rows, -1, width)
    dense = kind == "hessian" and fits_densely(width, network)
    if dense:
        return {"metric": torch.diag_embed(entries), "unit": unit}
    even = torch.zeros_like(unit) if kind == "identity" else _even_metric(hessian, run)
    return {"metric": positive_or(even.expand(rows, -1, width), entries), "unit": unit, "even": even}


def _even_metric(hessian: Symmetric, run: Context) -> Tensor:
    """What stands in for the diagonal if all agents together have fewer rows than unknowns; else zero.

    Only the ridge then bends most directions, and sets the best penalty. An even one also keeps the
    iterates in the span of the rows, where the optimum is.
    """
    if hessian.rows is None or run.problem.proxes or run.problem.constraints:
        return hessian.shift.new_zeros(1, 1, 1)
    lengths = hessian.rows.square().sum(-1)
    local = torch.broadcast_tensors((lengths > 0).sum(-1).to(lengths), lengths.sum(-1), hessian.shift[..., 0])
    count, trace, ridge = run.network.sum(torch.stack(local, -1)).split(1, -1)
    ridge = ridge / run.network.agents
    bend = trace / positive_or(count, 1.0)
    even = torch.minimum(positive_or(ridge * (ridge + bend), 1.0).sqrt(), 3 * ridge)
    return even * (count < hessian.shift.shape[-1])


def in_force(metric: Metric) -> Tensor:
    """The learnt metric on top of its floor, if it has one."""
    matrix = metric["metric"]
    if "floor" not in metric:
        return matrix
    floor = metric["floor"] * metric["unit"]
    return matrix + (floor if matrix.ndim == 3 else floor.unsqueeze(-1) * identity_like(matrix))


def on_edges(metric: Metric, network: Channel) -> Tensor:
    own, other = network.standing_arcs.ends(in_force(metric))
    return (own + other) / 2


def phase(kind: str, run: Context) -> int | None:
    """How far the current gossip has come, if there is one. A varying Hessian is gossiped again."""
    if kind == "identity":
        return None
    rounds = gossip_rounds(run.network)
    elapsed = since_gossip_began(rounds + 1, run)
    return elapsed if elapsed <= rounds else None


def since_gossip_began(length: int, run: Context) -> int:
    epoch = max(length, _SHORTEST_EPOCH)
    starts = [0] if run.problem.constant_hessian else [0] + [epoch * 2**k for k in range(_EPOCHS)]
    return run.iteration - max(start for start in starts if start <= run.iteration)


def message(metric: Metric, hessian: Symmetric, phase: int | None, run: Context) -> tuple[Tensor, ...]:
    """What an agent adds to its message: its Hessian's upper triangle or diagonal, as gossiped so far."""
    if phase is None:
        return ()
    if phase:
        return metric["gossip"]
    own = packed(hessian, metric["metric"].ndim == 4)
    # Sharing costs rounds the normal equations, which only float64 has the digits for.
    if metric["metric"].ndim == 4 and run.problem.constant_hessian and own.dtype == torch.float64:
        return own, run.problem.gradient(run.problem.layout.zeros())
    return (own,)


def listen(
    metric: Metric, sent: Sequence[Tensor], heard: Sequence[Tensor], phase: int | None, run: Context
) -> Metric:
    """Take a step of the gossip. What is heard in its last round becomes the metric."""
    if phase is None:
        return metric
    network = run.network
    own, previous = (metric["own"], metric["previous"]) if phase else (sent, sent)
    if phase < gossip_rounds(network):
        arcs = network.arcs if network.traits else network.given_arcs
        gossip = tuple(
            chebyshev_step(now, before, arcs.laplacian(inbox), phase, network.spectrum)
            for now, before, inbox in zip(sent, previous, heard, strict=True)
        )
        return {**metric, "own": own, "previous": sent, "gossip": gossip}
    learnt = adopt(heard[0][: len(metric["metric"])], metric, again=run.iteration > phase)
    if len(sent) == 2:
        gained = unpacked(sent[0] - own[0], metric["metric"].shape[-1])
        learnt |= {"hessian gained": gained, "gradient gained": sent[1] - own[1]}
    return learnt


def adopt(gossip: Tensor, metric: Metric, again: bool) -> Metric:
    """The positive definite metric that a gossiped Hessian stands for, in the form of the old one."""
    # Far from its optimum a loss may be straight, and a penalty that faded with it would let agents go.
    unit, kept = metric["unit"], metric["metric"] * (_KEPT if again else 0.0)
    lasting: Metric = {name: metric[name] for name in ("unit", "even", "floor") if name in metric}
    if kept.ndim == 3:
        return {**lasting, "metric": positive_or(metric["even"], _filled(gossip.abs() + kept, unit))}
    convex, definite = repaired(unpacked(gossip, kept.shape[-1]) + kept, unit, kept.dtype)
    # What is kept has been lifted already, so the free directions are those found at first.
    free = metric["free"] if "free" in metric else free_direction(convex, definite)
    return {**lasting, "metric": definite, "free": free}


def repaired(matrix: Tensor, unit: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The matrix with negative eigenvalues turned over, and that with the nearly zero ones lifted too."""
    root = _filled(diagonal(matrix).abs(), unit).sqrt()
    scales = root.unsqueeze(-1) * root.unsqueeze(-2)
    eigenvalues, V = torch.linalg.eigh(finite(matrix / scales).detach())
    rounding = 4 * matrix.shape[-1] ** 0.5 * torch.finfo(dtype).eps * eigenvalues[..., -1:].clamp(min=1)
    # Without a penalty, agents would never agree along the directions that no data pins down.
    flat = eigenvalues.abs() <= rounding
    changes = torch.stack([torch.where(flat, v, eigenvalues.abs()) - eigenvalues for v in (eigenvalues, 1.0)])
    convex, definite = matrix + (V * changes.unsqueeze(-2)) @ V.mT * scales
    return convex, definite


def _filled(entries: Tensor, unit: Tensor) -> Tensor:
    return positive_or(entries, positive_or(entries.mean(-1, keepdim=True), unit))
