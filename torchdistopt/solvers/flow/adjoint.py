"""torchdiffeq's adjoint for a right-hand side that closes over its parameters."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._tensors import tree_map
from ...network.channel import Channel


class _Inputs(TorchFunctionMode):
    """Passes each tensor that a torch function is about to read through ``visit``."""

    def __init__(self, visit: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.visit = visit

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*tree_map(self.visit, args), **tree_map(self.visit, kwargs or {}))


def solve_by_adjoint(
    rate: Callable[[Tensor], Tensor], start: Tensor, network: Channel, options: dict[str, Any]
) -> Tensor:
    """The solution of ``y' = rate(y)`` at time 1.

    The adjoint must be told every tensor to differentiate by, and users' functions hide theirs.
    They are the ones that two evaluations have in common. Some of them derive from others, which
    would be counted twice, so ``rate`` reads an alias in place of each.
    """
    from torchdiffeq import odeint_adjoint

    counts = network.save()
    first, second = _read_by(rate, start), _read_by(rate, start)
    network.load(counts)  # those two are no part of the method
    originals = {key: tensor for key, tensor in first.items() if key in second}
    aliases = {key: tensor.view_as(tensor) for key, tensor in originals.items()}

    def aliased(t: Tensor, y: Tensor) -> Tensor:
        with _Inputs(lambda tensor: aliases[id(tensor)] if id(tensor) in originals else tensor):
            return rate(y)

    backward = {**options["options"], "norm": _largest}
    if "step_t" in backward:
        backward["step_t"] = start.new_zeros(1)
    times = start.new_tensor([0.0, 1.0])
    parameters = tuple(aliases.values())
    return odeint_adjoint(
        aliased, start, times, adjoint_params=parameters, adjoint_options=backward, **options
    )[-1]


def _read_by(rate: Callable[[Tensor], Tensor], y: Tensor) -> dict[int, Tensor]:
    found = {}

    def note(tensor: Tensor) -> Tensor:
        if tensor.requires_grad:
            found[id(tensor)] = tensor
        return tensor

    point = y.detach()
    with _Inputs(note):
        rate(point)
    return found


def _largest(parts: Sequence[Tensor]) -> Tensor:
    """The error of the state and its adjoint. The parameters' gradients are only their integrals."""
    return torch.maximum(parts[1].abs().max(), parts[2].abs().max())
