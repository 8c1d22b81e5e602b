"""``deblur``: a survey of the picture, then its restoration."""

import warnings
from dataclasses import dataclass
from typing import Any

import networkx as nx
import torch
import torch.nn.functional as F
from torch import Tensor

from .._options import check_choice, check_count, check_number
from .._tensors import is_concrete
from ..network.network import Network, as_network
from ..network.triggers import Trigger
from ..solvers.result import Result
from .blur import offsets, outer
from .inputs import Pictures, as_kernel, as_noise, as_pictures, check_range
from .priors import TotalVariation
from .restoration import Restoration
from .scene import Scene
from .strips import chain, cut_rows
from .survey import SMALLEST, Survey

_USUAL_NOISE = 0.01
# The kernel's own error acts as noise, the more so if it is an estimate.
_LEAST_NOISE = {"given": 5e-4, "estimated": 0.0015, "blind": 0.003}


class BlurWarning(UserWarning):
    """A picture's blur does not fit the model."""


@dataclass(frozen=True, eq=False, repr=False)
class Deblurred:
    """A restored picture, what was found out about it, and what that cost."""

    image: Tensor
    """In the shape of the input, from 0 to 1."""
    kernel: Tensor
    """The blur that was undone, ``(*batch, height, width)``."""
    noise: Tensor
    """The standard deviation of the noise in each channel, ``(*batch,)``."""
    restored: Tensor
    """False where the picture is returned as it came: it is sharp, or does not fit. ``(*batch,)``."""
    fits: Tensor
    """False where the blur does not fit the model, ``(*batch,)``."""
    rounds: Tensor
    """Exchanges with the neighbours, ``(*batch,)``."""
    broadcasts: Tensor
    """Messages sent by each agent, ``(*batch, agents)``."""
    bytes: Tensor
    """Payload over all links, ``(*batch,)``."""

    def __repr__(self) -> str:
        return (
            f"Deblurred({int(self.restored.sum())} of {self.restored.numel()} restored, "
            f"{int(self.rounds.max())} rounds, {int(self.bytes.sum()):,} bytes, "
            f"image of shape {tuple(self.image.shape)})"
        )


def deblur(
    image: Any,
    kernel: Any = None,
    *,
    agents: int | Network | nx.Graph = 4,
    noise: float | Tensor | None = None,
    boundary: str = "open",
    strength: float = 1.0,
    trigger: Trigger | None = None,
    max_rounds: int = 600,
    progress: bool | None = None,
) -> Deblurred:
    """Undo the blur of a picture, which agents hold in horizontal strips.

    Without a kernel, the blur is taken to be a vertical one times a horizontal one. A sharp picture
    comes back as it is. So does one whose blur is of another kind, with a ``BlurWarning``.

    Args:
        image: ``(height, width)`` or ``(*batch, channels, height, width)``, with up to four channels,
            which may also come last. Floats from 0 to 1, ``uint8`` or ``uint16``.
        kernel: The blur, if known: ``(height, width)``, or one for each batch item. It is applied as a
            convolution, centred at ``shape // 2``, and scaled to a sum of one.
        agents: The number of strips, lowered if they would be thinner than the kernel. Or a network in
            which each agent ``i`` is linked to ``i + 1``.
        noise: The standard deviation in each channel, on the scale from 0 to 1, if known.
        boundary: ``"open"`` if light from outside the frame blurs in, as in a photograph, or
            ``"periodic"`` if the blur wraps around.
        strength: Above 1 is sharper and noisier, below 1 smoother.
        trigger: An event trigger, by which agents skip sending their edge rows.
        max_rounds: The most rounds of the restoration.
        progress: Show a progress bar. By default, long runs on a terminal do.
    """
    check_choice("boundary", boundary, ("open", "periodic"))
    check_number("strength", strength)
    check_count("max_rounds", max_rounds)
    periodic, prior = boundary == "periodic", TotalVariation(float(strength))
    if not isinstance(agents, Network | nx.Graph):
        check_count("agents", agents)
    network = as_network(agents) if isinstance(agents, Network | nx.Graph) else None
    with (network or Network(nx.path_graph(1)))._transport.together():
        pictures = as_pictures(image)
        values, height = pictures.values, pictures.values.shape[-2]
        taps = None if kernel is None else as_kernel(kernel, pictures)
        level = None if noise is None else as_noise(noise, pictures)
        if network is None:
            depth = Survey.taps(values.shape) if taps is None else taps.shape[1]
            network = chain(min(agents, max(height // max(depth - 1, 1), 1)), periodic)  # type: ignore[type-var]
        if len(network) > height:
            raise ValueError(f"{len(network)} agents cannot share {height} rows. Use fewer agents.")
        cuts = cut_rows(height, len(network))
        for agent in network.local_agents:
            check_range(values[..., cuts[agent] : cuts[agent + 1], :])
    solver = Restoration(network, prior, tol=0.03, max_rounds=max_rounds, trigger=trigger, progress=progress)

    floor = _LEAST_NOISE["blind" if kernel is None else "estimated" if noise is None else "given"]
    taps, level, restored, fits, runs = _survey(network, values, taps, level)
    scene = Scene(values, taps, level.clamp(min=floor), periodic)
    sharp = None
    if not is_concrete(restored) or restored.any():
        runs.append(solver(scene))
        sharp = scene.assemble(runs[-1].agents, network)
    if sharp is None or not is_concrete(restored) or not restored.all():
        unchanged = scene.shared(network).clamp(0, 1)
        sharp = unchanged if sharp is None else torch.where(restored.view(-1, 1, 1, 1), sharp, unchanged)
    return _report(pictures, sharp, taps, level, restored, fits, runs, len(network.local_agents))


def _survey(
    network: Network, values: Tensor, kernel: Tensor | None, noise: Tensor | None
) -> tuple[Tensor, Tensor, Tensor, Tensor, list[Result]]:
    """The kernel, the noise, which items to restore, which fit the model, and the run that found out."""
    everywhere = torch.ones(len(values), dtype=torch.bool, device=values.device)
    if kernel is not None and noise is not None:
        return kernel, noise, everywhere, everywhere, []
    if min(values.shape[-2:]) < SMALLEST:
        noise = values.new_full((len(values),), _USUAL_NOISE) if noise is None else noise
        if kernel is not None:
            return kernel, noise, everywhere, everywhere, []
        _warn(
            ~everywhere, f"A side under {SMALLEST} pixels is too short to show the blur", "Give the kernel."
        )
        return values.new_ones(1, 1, 1), noise, ~everywhere, ~everywhere, []
    run = Survey(network)(Scene(values.detach().mean(1, keepdim=True), kernel, noise))
    found = run.info
    if kernel is not None:
        _warn(found["fits"], "The picture does not show this kernel's blur", "Check its size and direction.")
        return kernel, found["noise"], everywhere, found["fits"], [run]
    _warn(
        found["fits"],
        "The blur is not separable (camera shake or slanted motion?), so the picture is left as it is",
        "Give the kernel to undo it.",
    )
    return _compact(found["kernels"]), found["noise"], found["free"].any(-1), found["fits"], [run]


def _compact(kernels: Tensor) -> Tensor:
    """The product of symmetric kernels ``(batch, 2, taps)`` without their faint tails, for a thin halo."""
    tail = kernels.cumsum(-1)
    kernels = F.normalize(kernels * (tail.minimum(tail.flip(-1)) > 0.002), p=1, dim=-1)
    if not is_concrete(kernels):
        return outer(*kernels.unbind(1))
    middle = kernels.shape[-1] // 2
    radii = ((kernels > 0) * offsets(kernels.shape[-1], kernels).abs()).amax((0, 2)).int().tolist()
    return outer(*(kernels[:, axis, middle - r : middle + r + 1] for axis, r in enumerate(radii)))


def _warn(fine: Tensor, cause: str, remedy: str) -> None:
    if is_concrete(fine) and not fine.all():
        which = f" (batch items {(~fine).nonzero()[:, 0].tolist()})" if len(fine) > 1 else ""
        warnings.warn(f"{cause}{which}. {remedy}", BlurWarning, stacklevel=4)


def _report(
    pictures: Pictures,
    sharp: Tensor,
    kernel: Tensor,
    noise: Tensor,
    restored: Tensor,
    fits: Tensor,
    runs: list[Result],
    agents: int,
) -> Deblurred:
    def each(value: Tensor) -> Tensor:
        return value.expand(len(sharp), *value.shape[1:]).reshape((*pictures.batch_shape, *value.shape[1:]))

    zero = torch.zeros_like(restored, dtype=torch.int64)
    return Deblurred(
        image=pictures.as_given(sharp),
        kernel=each(kernel),
        noise=each(noise * sharp.shape[1] ** 0.5),
        restored=each(restored),
        fits=each(fits),
        rounds=each(sum((run.rounds for run in runs), zero)),
        broadcasts=each(sum((run.broadcasts for run in runs), zero[:, None].expand(-1, agents))),
        bytes=each(sum((run.bytes for run in runs), zero)),
    )
