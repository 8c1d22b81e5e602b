"""Automatic steps of first-order methods."""

import torch
from torch import Tensor

from .._tensors import positive_or
from .method import Context


def first_order_step(x0: Tensor, run: Context, limit: float, agreement: float) -> Tensor:
    """A step of at most ``limit / L``, and no longer than the network can keep up with.

    Args:
        x0: Where to estimate the curvature.
        run: The run.
        limit: The longest αL that is safely stable on a fixed, undirected graph.
        agreement: Disagreement shrinks by about this over αL in each step.
    """
    network = run.network
    low, high = run.problem.curvature(x0)
    smoothness = positive_or(network.max(high), 1.0)
    low, high = positive_or(network.mean(torch.cat([low, high], -1)), smoothness * 1e-6).split(1, -1)
    if network.traits:  # values circle or lag, and a longer step would feed that
        limit = min(limit, network.spectrum.gap * network.pace)
    stable = limit / smoothness
    # The mean contracts by αμ, and the two rates should be equal.
    balanced = (agreement / (torch.maximum(low, high / 1000) * high)).sqrt()
    return balanced.clamp(stable / 100, stable)


def tracking_step(x0: Tensor, run: Context) -> Tensor:
    """The step of gradient tracking."""
    spectrum = run.network.spectrum
    if spectrum.radius > 2 - 1e-6:
        raise ValueError(
            "With these weights gossip oscillates for ever. Let every agent keep some weight for itself."
        )
    # The fastest mode of a quadratic is stable while αL < (1 + λmin(W))² / 2.
    return first_order_step(x0, run, 0.4 * (2 - spectrum.radius) ** 2, spectrum.gap**2)
