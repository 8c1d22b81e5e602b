"""Gossip accelerated by Chebyshev polynomials."""

from torch import Tensor

from .spectrum import Spectrum


def chebyshev_step(
    current: Tensor, previous: Tensor, laplacian: Tensor, index: int, spectrum: Spectrum
) -> Tensor:
    """The next iterate after ``index`` steps, given the Laplacian of the current one.

    Disagreement shrinks as fast as any polynomial in ``W`` allows, and the mean is kept.
    """
    total = spectrum.radius + spectrum.gap
    gossiped = current - 2 / total * laplacian
    if index == 0:
        return gossiped
    # 2μ T_k(μ) / T_{k+1}(μ) in a form that cannot overflow.
    contraction = (spectrum.radius - spectrum.gap) / total
    root = 1 + (1 - contraction**2) ** 0.5
    decay = (contraction / root) ** 2
    momentum = 2 / root * (1 + decay**index) / (1 + decay ** (index + 1))
    return previous + momentum * (gossiped - previous)
