"""``deblur``: a survey of the picture, then its restoration."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import networkx as nx
import torch
import torch.nn.functional as F
from torch import Tensor

from .._options import check_choice, check_count, check_number
from .._tensors import is_concrete
from ..network.network import Network
from ..network.triggers import Trigger
from ..solvers.result import Result
from .blur import deviation
from .inputs import Pictures, as_kernel, as_noise, as_pictures, check_range
from .printed import deblur_as_printed
from .priors import TotalVariation
from .restoration import Restoration
from .scene import Scene
from .strips import as_chain
from .survey import Findings, survey

_TOLERANCE = 0.03


@dataclass(frozen=True, eq=False, repr=False)
class Deblurred:
    """A restored picture, what was found out about it, and what that cost."""

    image: Tensor
    """In the shape of the input, from 0 to 1."""
    kernel: Tensor
    """The blur that was undone, ``(*batch, height, width)``."""
    noise: Tensor | None
    """The standard deviation of the noise in each channel, ``(*batch,)``. The paper's method has none."""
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
    method: str = "strips",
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
        method: ``"paper"`` runs the published scheme, in which every agent holds a copy of the whole picture
            and of two free blur matrices. It is for study: it gains next to nothing. It takes a kernel only
            as a start, and uses none of ``noise``, ``boundary`` and ``max_rounds``.
        trigger: An event trigger, by which agents skip sending their edge rows.
        max_rounds: The most rounds of the restoration.
        progress: Show a progress bar. By default, long runs on a terminal do.
    """
    check_choice("boundary", boundary, ("open", "periodic"))
    check_choice("method", method, ("strips", "paper"))
    check_number("strength", strength)
    check_count("max_rounds", max_rounds)
    periodic = boundary == "periodic" or method == "paper"
    network = as_chain(agents, periodic)
    with network._transport.together():
        pictures = as_pictures(image)
        values, height = pictures.values, pictures.values.shape[-2]
        taps = None if kernel is None else as_kernel(kernel, pictures)
        level = None if noise is None else as_noise(noise, pictures)
        if isinstance(agents, Integral) and len(network) > height:
            network = as_chain(height, periodic)
        check_range(values, network)
    options: dict[str, Any] = {"trigger": trigger, "progress": progress}
    if method == "paper":
        printed = deblur_as_printed(values, network, taps, weight=1e-3 / strength, **options)
        everywhere = torch.ones_like(values[:, 0, 0, 0], dtype=torch.bool)
        found = Findings(printed.kernel, 0 * values[:, 0, 0, 0], everywhere, everywhere, printed.runs)
        return replace(_report(pictures, printed.image, found, found.runs, network), noise=None)
    solver = Restoration(network, TotalVariation(strength), tol=_TOLERANCE, max_rounds=max_rounds, **options)

    found = survey(network, values, taps, level)
    floor = _kernel_error(found.kernel) if kernel is None else 0.0015 if noise is None else 5e-4
    scene, concrete = Scene(values, found.kernel, found.noise.clamp(min=floor), periodic), is_concrete(values)
    if concrete and not found.restore.any():
        return _report(pictures, scene.shared(network).clamp(0, 1), found, found.runs, network)
    if isinstance(agents, Integral) and len(network) > (most := solver.most_agents(scene)):
        solver.network = as_chain(most, periodic)
    run = solver(scene)
    sharp = scene.assemble(run.agents, solver.network)
    if not (concrete and found.restore.all()):
        sharp = torch.where(found.restore.view(-1, 1, 1, 1), sharp, scene.shared(network).clamp(0, 1))
    return _report(pictures, sharp, found, [*found.runs, run], network)


def _kernel_error(kernel: Tensor) -> Tensor:
    """The noise level that an estimated kernel's error amounts to. Long blurs ring more if it is ignored."""
    width = torch.maximum(deviation(kernel.sum(-1)), deviation(kernel.sum(-2)))
    return 0.003 * (width / 3).clamp(min=1) ** 1.5


def _report(
    pictures: Pictures, sharp: Tensor, found: Findings, runs: list[Result], network: Network
) -> Deblurred:
    def each(value: Tensor) -> Tensor:
        return value.expand(len(sharp), *value.shape[1:]).reshape((*pictures.batch_shape, *value.shape[1:]))

    zero, agents = torch.zeros_like(found.fits, dtype=torch.int64), len(network.local_agents)
    broadcasts = [F.pad(run.broadcasts, (0, agents - run.broadcasts.shape[1])) for run in runs]
    return Deblurred(
        image=pictures.as_given(sharp),
        kernel=each(found.kernel),
        noise=each(found.noise * sharp.shape[1] ** 0.5),
        restored=each(found.restore),
        fits=each(found.fits),
        rounds=each(sum((run.rounds for run in runs), zero)),
        broadcasts=each(sum(broadcasts, zero[:, None].expand(-1, agents))),
        bytes=each(sum((run.bytes for run in runs), zero)),
    )
