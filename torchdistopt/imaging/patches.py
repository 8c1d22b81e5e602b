"""A bounded number of informative patches, and averages over them across the network."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..network.channel import Channel
from .strips import Strips


class PatchGrid:
    """Square patches on a grid that does not depend on the agents.

    A patch belongs to the agent that owns its first row, which gets the rest from those below it.
    """

    def __init__(self, strips: Strips, network: Channel, size: int, like: Tensor) -> None:
        self.strips, self.network, self.size = strips, network, size
        (height, width), budget = strips.size, 24 * 64 // max(size, 64)
        tops = self._spread(height, budget)
        self.lefts = self._spread(width, width)
        self.each = min(len(self.lefts), math.ceil(budget / len(tops)))
        self.count = len(tops) * self.each
        rows = tops - strips.starts[:, None]
        agents, bands = np.nonzero((rows >= 0) & (rows < strips.heights[:, None]))
        # A process without patches works on one that counts for nothing, to keep in step with the others.
        self.places = list(zip(agents.tolist(), rows[agents, bands].tolist(), strict=True)) or [(0, 0)]
        owners = (agents if len(agents) else np.array([-1])).repeat(self.each)
        self.owners = torch.as_tensor(
            np.arange(len(rows))[:, None] == owners, device=like.device, dtype=like.dtype
        )
        self.numbers = (
            (bands if len(bands) else owners[:1])[:, None] * self.each + np.arange(self.each)
        ).ravel()

    def cut(self, strips: Tensor) -> Tensor:
        """From each band of rows, the patches with the most detail: ``(patches, batch, size, size)``."""
        size = self.size
        padded = self.strips.with_halo(strips, size, self.network)
        chosen = []
        for agent, row in self.places:
            band = padded[agent, :, 0, size + row : 2 * size + row, self.strips.margin[1] :]
            patches = torch.stack([band[..., left : left + size] for left in self.lefts])
            coarse = F.avg_pool2d(patches, 4)
            detail = coarse.diff(dim=-2).abs().mean((-2, -1)) + coarse.diff(dim=-1).abs().mean((-2, -1))
            best = torch.argsort(detail, dim=0, descending=True, stable=True)[: self.each]
            chosen.append(patches.take_along_dim(best[..., None, None], 0))
        return torch.cat(chosen)

    def mean(self, values: Tensor) -> Tensor:
        """The mean over the patches of all agents, which travels along the strips."""
        sums = torch.einsum("ap,pbn->abn", self.owners, values.flatten(2))
        return self.strips.total(sums, self.network).unflatten(1, values.shape[2:]) / self.count

    def draws(self, like: Tensor, seed: int) -> Tensor:
        """Three fields of standard normal numbers for each patch, the same whoever holds it."""
        numbers = np.random.default_rng(seed).standard_normal((3, self.count, 1, *like.shape[2:]), np.float32)
        return torch.as_tensor(numbers[:, self.numbers], device=like.device, dtype=like.dtype)

    def _spread(self, length: int, most: int) -> np.ndarray:
        count = min(math.ceil(length / self.size), most)
        return np.linspace(0, length - self.size, count).round().astype(int)
