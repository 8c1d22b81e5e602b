"""What is assumed of sharp pictures."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .refinement import T

T.update(a=0.1, p=1.5, eps=0.025, chroma=4.0, second=0.0, tol=0.03, q=0.0)


class TotalVariation(nn.Module):
    r"""$\lambda \sum \sqrt{|\nabla x|^2 + \epsilon^2}$, with $\lambda$ set by the noise level.

    The channels share their edges, and changes of colour count for more than changes of brightness.
    """

    reach = 1
    """How far, in pixels, the force on a pixel looks."""

    def __init__(self, strength: float = 1.0) -> None:
        super().__init__()
        self.strength = strength

    def weight(self, noise: Tensor) -> Tensor:
        return T["a"] * 0.01**1.0 * (noise / 0.01) ** T["p"] / self.strength

    def stiffness(self, noise: Tensor, channels: int) -> Tensor:
        r"""The most curvature of the prior, as a multiple of $\nabla^\top \nabla$."""
        return self.weight(noise) / T["eps"] * (T["chroma"] if channels > 1 else 1.0)

    def forward(self, x: Tensor, noise: Tensor) -> Tensor:
        """The gradient at ``(..., channels, rows, columns)``, but for ``reach`` pixels all around."""
        corner = x[..., :-1, :-1]
        down, across = x[..., 1:, :-1] - corner, x[..., :-1, 1:] - corner
        if x.shape[-3] == 1:
            energy = torch.addcmul(down * down, across, across)
        else:
            pulls = [torch.lerp(slope.mean(-3, keepdim=True), slope, T["chroma"]) for slope in (down, across)]
            energy = torch.addcmul(down * pulls[0], across, pulls[1]).mean(-3, keepdim=True)
            down, across = pulls
        scale = self.weight(noise) * (energy + T["eps"] ** 2).rsqrt()
        down, across = down * scale, across * scale
        return down[..., :-1, 1:] + across[..., 1:, :-1] - (down + across)[..., 1:, 1:]
