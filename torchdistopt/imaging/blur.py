"""Kernels, and convolution with them."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .._tensors import is_concrete


def transfer(kernel: Tensor, size: tuple[int, int]) -> Tensor:
    """The ``rfft2`` of kernels whose centre, at ``shape // 2``, is moved to the origin."""
    height, width = kernel.shape[-2:]
    padded = F.pad(kernel, (0, size[1] - width, 0, size[0] - height))
    return torch.fft.rfft2(padded.roll((-(height // 2), -(width // 2)), (-2, -1)))


def laplacian_symbol(size: tuple[int, int], like: Tensor) -> Tensor:
    """What ``∇ᵀ∇`` multiplies each frequency of ``rfft2`` by."""
    down = torch.fft.fftfreq(size[0], device=like.device, dtype=like.dtype)
    across = torch.fft.rfftfreq(size[1], device=like.device, dtype=like.dtype)
    return 4 * (math.pi * down[:, None]).sin().square() + 4 * (math.pi * across).sin().square()


def outer(down: Tensor, across: Tensor) -> Tensor:
    """The separable kernel of a vertical and a horizontal one."""
    return down[..., :, None] * across[..., None, :]


def offsets(taps: int, like: Tensor) -> Tensor:
    return torch.arange(taps, device=like.device, dtype=like.dtype) - taps // 2


def gaussians(deviations: Tensor, taps: int) -> Tensor:
    """One-dimensional Gaussian kernels ``(*deviations.shape, taps)``."""
    return (-0.5 * (offsets(taps, deviations) / deviations[..., None]).square()).softmax(-1)


def boxes(widths: Tensor, taps: int) -> Tensor:
    """One-dimensional kernels of steady motion ``(*widths.shape, taps)``."""
    cover = (widths[..., None] / 2 + 0.5 - offsets(taps, widths).abs()).clamp(0, 1)
    return cover / cover.sum(-1, keepdim=True)


def deviation(kernel: Tensor) -> Tensor:
    """The standard deviation of one-dimensional kernels, in pixels."""
    position = offsets(kernel.shape[-1], kernel)
    return (kernel @ position.square() - (kernel @ position).square()).clamp(min=0).sqrt()


def compact(kernels: Tensor) -> Tensor:
    """The product of symmetric kernels ``(batch, 2, taps)`` without their faint tails, for a thin halo."""
    tail = kernels.cumsum(-1)
    kernels = F.normalize(kernels * (tail.minimum(tail.flip(-1)) > 0.002), p=1, dim=-1)
    if not is_concrete(kernels):
        return outer(*kernels.unbind(1))
    middle = kernels.shape[-1] // 2
    radii = ((kernels > 0) * offsets(kernels.shape[-1], kernels).abs()).amax((0, 2)).int().tolist()
    return outer(*(kernels[:, axis, middle - r : middle + r + 1] for axis, r in enumerate(radii)))
