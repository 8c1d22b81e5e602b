"""How the agents agree on the noise level and on the kernel."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._tensors import is_concrete
from ..problem.problem import Problem
from ..solvers.method import Context
from ..solvers.result import Result
from ..solvers.solver import full_precision
from . import refinement, spectrum
from .blur import boxes, deviation
from .refinement import T
from .scene import StripSolver, held

SMALLEST = 24
"""A picture with a shorter side says too little about its blur and its noise."""
_PATCHES = 24
T.update(one=0.5, both=0.78)


class Survey(StripSolver):
    """Estimates what a ``Scene`` leaves unknown, from a bounded number of patches of its brightness.

    The patches lie on a grid that does not depend on the agents. Each belongs to the agent that owns
    its first row. Only sums over patches travel: first the periodogram, from which ``spectrum`` takes
    a kernel, then the statistics of each pass of ``refinement``.

    ``Result.info`` has the vertical and horizontal ``kernels``, which of them are ``free`` to blur,
    the ``noise`` level, and whether the blur ``fits`` the model.
    """

    class State(NamedTuple):
        x: Tensor
        patches: Tensor
        belief: refinement.Belief
        common: dict[str, Tensor]
        """What all agents hold alike."""

    tunable = {}

    @staticmethod
    def taps(shape: Sequence[int]) -> int:
        """The longest kernel that is looked for in a picture of this shape."""
        return _patch_size(shape) // 2 - 1 | 1

    def forward(self, problem: Problem, x0: Any = None, state: Any = None) -> Result:
        with full_precision(), torch.no_grad():
            run = self._start(problem, None, None)
            run.advance()
            free = run.state.common.get("free")
            if free is not None and (not is_concrete(free) or free.any()):
                run.advance(T["passes"])
            return run.finish(None)

    def init(self, x0: Tensor, run: Context) -> State:
        run.cache["grid"] = _Grid(run)
        return self.State(x0, x0, refinement.Belief(x0, x0), {})

    def step(self, state: State, run: Context) -> State:
        return self._refine(state, run) if run.iteration else self._first_look(state, run)

    def report(self, state: State, run: Context) -> dict[str, Any]:
        return dict(state.common)

    def _first_look(self, state: State, run: Context) -> State:
        grid, scene = run.cache["grid"], held(run).scene
        patches = grid.cut(state.x.unflatten(2, run.problem.layout.shape))
        power = spectrum.periodogram(patches)
        mean_power = grid.mean(power)
        if scene.kernel is not None:
            middle = [
                slice(max(n // 2 - grid.size // 2 + 1, 0), n // 2 + grid.size // 2)
                for n in scene.kernel.shape[1:]
            ]
            noise, fits = spectrum.noise_under(mean_power, scene.kernel[:, *middle])
            return state._replace(common={"noise": noise, "fits": fits})

        kernels, steady, noise = spectrum.search(mean_power, self.taps(scene.shape))
        slants = spectrum.slant(power, noise)
        moments = grid.mean(torch.cat([slants, slants.square().sum(-1, keepdim=True)], -1))
        shared = moments[:, :-1].square().sum(-1)
        chance = (
            (moments[:, -1] - shared) / (grid.count - 1) if grid.count > 1 else torch.full_like(shared, 0.03)
        )
        separable = shared - chance < (2 * chance).clamp(min=0.08**2)

        # Lenses and resampling leave this much blur in pictures that everyone would call sharp.
        width = deviation(kernels)
        free = (width > T["one"]) & (width.amax(-1, keepdim=True) > T["both"]) & separable[:, None]
        kernels = torch.where(free[..., None], kernels, boxes(noise.new_ones(()), kernels.shape[-1]))
        noise = noise if scene.noise is None else scene.noise
        common = {
            "kernels": kernels,
            "anchors": kernels,
            "noise": noise,
            "steady": steady,
            "free": free,
            "fits": separable,
        }
        return self.State(state.x, patches, refinement.first_belief(patches), common)

    def _refine(self, state: State, run: Context) -> State:
        grid, common = run.cache["grid"], state.common
        kernels, draws = common["kernels"], grid.draws(state.belief.mean, run.iteration)
        belief, statistics = refinement.expect(state.belief, state.patches, kernels, common["noise"], draws)
        if run.iteration > T["warm"]:  # the belief settles first
            refined = refinement.maximise(grid.mean(statistics), kernels, common["anchors"], common["steady"])
            kernels = torch.where(common["free"][..., None], refined, kernels)
        return state._replace(belief=belief, common={**common, "kernels": kernels})


def _patch_size(shape: Sequence[int]) -> int:
    side = min(shape[-2:])
    return min(side, 64) if side < 512 else 128


class _Grid:
    """Where the patches are, and whose they are."""

    def __init__(self, run: Context) -> None:
        self.strips, self.network = held(run).strips, run.network
        strips, (height, width) = self.strips, self.strips.size
        self.size = _patch_size(strips.size)
        budget = _PATCHES if self.size <= 64 else _PATCHES // 2
        tops = self._spread(height, budget)
        self.lefts = self._spread(width, width)
        self.each = min(len(self.lefts), math.ceil(budget / len(tops)))
        self.count = len(tops) * self.each
        rows = tops - strips.starts[:, None]
        agents, bands = np.nonzero((rows >= 0) & (rows < strips.heights[:, None]))
        # A process without patches works on one that counts for nothing, to keep in step with the others.
        self.places = list(zip(agents, rows[agents, bands], strict=True)) or [(0, 0)]
        owners = (agents if len(agents) else np.array([-1])).repeat(self.each)
        self.owners = run.problem.layout.cast(torch.as_tensor(np.arange(len(rows))[:, None] == owners))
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
            coarse = torch.nn.functional.avg_pool2d(patches, 4)
            detail = sum(coarse.diff(dim=axis).abs().mean((-2, -1)) for axis in (-2, -1))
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
