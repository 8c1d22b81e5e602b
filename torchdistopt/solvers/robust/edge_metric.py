"""The mean Hessian as the metric of each edge, learnt over links that fail.

Chebyshev gossip needs every message. Here the agents average their Hessians by the recursion of
``RelaxedADMM`` itself. Then each repeats its result until all have been heard, and both ends of an
edge take the mean of theirs.
"""

import math

import torch
from torch import Tensor

from ..._tensors import is_concrete
from ...network.channel import Channel, Receipt
from ..admm.matrices import Symmetric, packed
from ..admm.metric import Metric, adopt, since_gossip_began
from ..method import Context

_RELAXATION = 0.85


def gossip_rounds(network: Channel) -> int:
    hops = math.log(4 * network.agents) * math.sqrt(network.spectrum.degree / network.spectrum.gap)
    return math.ceil(hops / (network.pace * network.presence))


def begin(kind: str, metric: Metric, hessian: Symmetric, run: Context) -> Metric:
    """The metric, with a new gossip if one is due."""
    if kind == "identity" or run.network.agents == 1 or _elapsed(run):
        return metric
    own = packed(hessian, metric["metric"].ndim == 4)
    return {**metric, "own": own, "waves": own[run.network.given_arcs.receivers]}


def message(metric: Metric, run: Context) -> tuple[Tensor, ...]:
    if "own" not in metric:
        return ()
    arcs, spectrum = run.network.given_arcs, run.network.spectrum
    rho = (spectrum.gap * spectrum.degree) ** -0.5
    mean = (metric["own"] + rho * arcs.collect(metric["waves"])) / (1 + rho * arcs.total(arcs.weights))
    mean = mean[arcs.receivers]
    return (2 * mean - metric["waves"] if _elapsed(run) < gossip_rounds(run.network) else mean,)


def listen(metric: Metric, sent: Tensor, heard: Tensor, receipt: Receipt, run: Context) -> Metric:
    network, rounds, elapsed = run.network, gossip_rounds(run.network), _elapsed(run)
    began, arcs = network.round - elapsed, network.given_arcs
    if elapsed < rounds:
        news, waves = receipt.fresh & (receipt.round >= began), metric["waves"]
        return {**metric, "waves": torch.where(news, waves + _RELAXATION * (heard - waves), waves)}
    awaited = network.max(arcs.collect((receipt.round < began + rounds).to(sent.dtype)))
    if is_concrete(awaited) and awaited.any():
        return metric
    return adopt((sent + heard) / 2, metric, again=run.iteration > elapsed)


def _elapsed(run: Context) -> int:
    return since_gossip_began(2 * gossip_rounds(run.network), run)
