"""How the agents agree on the noise level and on the kernel."""

import warnings
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._precision import full_precision
from .._tensors import is_concrete
from ..network.network import Network
from ..problem.problem import Problem
from ..solvers.method import Context
from ..solvers.result import Result
from . import refinement
from .blur import boxes, compact, deviation
from .guess import noise_under, search
from .patches import PatchGrid
from .scene import Scene, StripSolver, held
from .spectrum import periodogram, slant

_SMALLEST, _LARGEST = 24, 256
"""The sides of patches. A smaller picture says too little about its blur and its noise."""
_USUAL_NOISE = 0.01
_PASSES, _SETTLING = 16, 3


class Findings(NamedTuple):
    """What the agents agree on, for each batch item."""

    kernel: Tensor
    noise: Tensor
    restore: Tensor
    fits: Tensor
    runs: list[Result]


class BlurWarning(UserWarning):
    """A picture's blur does not fit the model."""


def survey(network: Network, pictures: Tensor, kernel: Tensor | None, noise: Tensor | None) -> Findings:
    """Estimate whichever of the kernel and the noise is not given, and warn where the model fails."""
    yes, side = torch.ones_like(pictures[:, 0, 0, 0], dtype=torch.bool), min(pictures.shape[-2:])
    if side < _SMALLEST or (kernel is not None and noise is not None):
        noise = pictures.new_full(yes.shape, _USUAL_NOISE) if noise is None else noise
        if kernel is not None:
            return Findings(kernel, noise, yes, yes, [])
        _warn(yes, f"A side under {_SMALLEST} pixels is too short to show the blur", "Give the kernel")
        return Findings(pictures.new_ones(1, 1, 1), noise, ~yes, ~yes, [])

    scene = Scene(pictures.detach().mean(1, keepdim=True), kernel, noise)
    size = min(side, 64 if side < 512 else 128)
    runs = [Survey(network, size, last=size >= min(side, _LARGEST))(scene)]
    found = runs[0].info
    if kernel is not None:
        _warn(~found["fits"], "The picture does not show this kernel's blur", "Check its size and direction")
        return Findings(kernel, found["noise"], yes, found["fits"], runs)
    while size < min(side, _LARGEST) and is_concrete(yes) and found["long"].any():
        size = min(2 * size, side)
        runs.append(Survey(network, size, last=size >= min(side, _LARGEST))(scene))
        wider, again = runs[-1].info, found["long"]
        found["kernels"] = F.pad(
            found["kernels"], [(wider["kernels"].shape[-1] - found["kernels"].shape[-1]) // 2] * 2
        )
        found = {
            name: torch.where(again.view(-1, *[1] * (found[name].ndim - 1)), wider[name], found[name])
            for name in ("kernels", "noise", "blurred", "separable", "long")
        }
    remedy = "so the picture is left as it is", "Give the kernel to undo it"
    _warn(
        ~found["separable"], f"The blur is not separable (shake, or slanted motion?), {remedy[0]}", remedy[1]
    )
    _warn(found["long"], f"The blur is too long to measure, {remedy[0]}", remedy[1])
    fits = found["separable"] & ~found["long"]
    restore = found["blurred"].any(-1) & fits
    none = boxes(pictures.new_ones(()), found["kernels"].shape[-1])
    return Findings(
        compact(torch.where(restore.view(-1, 1, 1), found["kernels"], none)),
        found["noise"],
        restore,
        fits,
        runs,
    )


class Survey(StripSolver):
    """Looks at a bounded number of patches of a ``Scene``, and reports in ``Result.info``.

    Only sums over patches travel: first the periodogram, which gives a ``Guess``, and then the
    statistics of each pass of ``refinement``.

    Args:
        network: Agents whose strips touch must be linked.
        size: The side of the patches. Kernels may be half as long.
        last: Whether there will be no look at larger patches, which would measure a long blur better.
    """

    class State(NamedTuple):
        x: Tensor
        patches: Tensor
        belief: refinement.Belief
        common: dict[str, Tensor]
        """What all agents hold alike."""

    tunable = {}

    def __init__(self, network: Network, size: int, last: bool) -> None:
        super().__init__(network)
        self.size, self.last = size, last

    def forward(self, problem: Problem, x0: Any = None, state: Any = None) -> Result:
        with full_precision(), torch.no_grad():
            run = self._start(problem, None, None)
            run.advance()
            free = run.state.common.get("free")
            if free is not None and (not is_concrete(free) or free.any()):
                run.advance(_PASSES)
            return run.finish(None)

    def init(self, x0: Tensor, run: Context) -> State:
        return self.State(x0, x0, refinement.Belief(x0, x0), {})

    def step(self, state: State, run: Context) -> State:
        if "grid" not in run.cache:
            run.cache["grid"] = PatchGrid(held(run).strips, run.network, self.size, state.x)
        return (self._refine if run.iteration else self._first_look)(state, run, run.cache["grid"])

    def report(self, state: State, run: Context) -> dict[str, Any]:
        return dict(state.common)

    def _first_look(self, state: State, run: Context, grid: PatchGrid) -> State:
        scene, half = held(run).scene, self.size // 2
        patches = grid.cut(state.x.unflatten(2, run.problem.layout.shape))
        power = periodogram(patches)
        if scene.kernel is not None:
            middle = [slice(max(n // 2 - half + 1, 0), n // 2 + half) for n in scene.kernel.shape[1:]]
            noise, fits = noise_under(grid.mean(power), scene.kernel[:, *middle])
            return state._replace(common={"noise": noise, "fits": fits})

        guess = search(grid.mean(power), half - 1 | 1)
        # A scene with a slanted grain has a slant too, so a picture that seems sharp needs more proof.
        separable = _slant_score(slant(power, guess.noise), grid) < torch.where(guess.soft.any(-1), 1, 4)
        reach = torch.where(guess.steady, 7.8, 12) if self.last else 12
        long = (reach * deviation(guess.kernels) > self.size).any(-1) & separable
        common = {
            **guess._asdict(),
            "anchors": guess.kernels,
            "noise": guess.noise if scene.noise is None else scene.noise,
            "separable": separable,
            "long": long,
            "free": guess.sure & (separable & ~long)[:, None],
        }
        return self.State(state.x, patches, refinement.first_belief(patches), common)

    def _refine(self, state: State, run: Context, grid: PatchGrid) -> State:
        common = state.common
        kernels, draws = common["kernels"], grid.draws(state.belief.mean, run.iteration)
        belief, statistics = refinement.expect(state.belief, state.patches, kernels, common["noise"], draws)
        if run.iteration > _SETTLING:
            refined = refinement.maximise(grid.mean(statistics), kernels, common["anchors"], common["steady"])
            kernels = torch.where(common["free"][..., None], refined, kernels)
        return state._replace(belief=belief, common={**common, "kernels": kernels})


def _slant_score(slants: Tensor, grid: PatchGrid) -> Tensor:
    """The slant that the patches have in common, over the most that their own contents give by chance."""
    moments = grid.mean(torch.cat([slants, slants.square().sum(-1, keepdim=True)], -1))
    common = moments[:, :-1].square().sum(-1)
    # The patches of a small picture overlap, and so count as fewer.
    apart = min(grid.count, grid.strips.size[0] * grid.strips.size[1] / grid.size**2)
    chance = (moments[:, -1] - common) / max(apart - 1, 0.5)
    return (common - chance) / (2 * chance).clamp(min=max(0.08**2, 0.3**2 / apart))


def _warn(failed: Tensor, cause: str, remedy: str) -> None:
    if is_concrete(failed) and failed.any():
        which = f" (batch items {failed.nonzero()[:, 0].tolist()})" if len(failed) > 1 else ""
        warnings.warn(f"{cause}{which}. {remedy}.", BlurWarning, stacklevel=4)
