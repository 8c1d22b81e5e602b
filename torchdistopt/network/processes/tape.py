"""Derivatives across processes.

Left to itself, autograd skips a message whose result this process did not use, or whose data here
needed no gradient, and the peer waits for ever. So each message of a run takes a *token* from the
one before. The first token hangs on the run's inputs, and the results hang on the last one: every
backward pass then replays all messages in reverse, whatever else the local graph holds.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

Move = Callable[..., Sequence[Tensor]]
"""A map of tensors to tensors that every process calls together."""


class Tape:
    """The chain of one run's messages. Without a token, the processes' graphs must be alike."""

    def __init__(self) -> None:
        self.token: Tensor | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> "Tape":
        return Tape()

    def begin(self, inputs: Sequence[Tensor], device: torch.device) -> None:
        self.token = _Begin.apply(torch.zeros((), device=device, requires_grad=True), *inputs)

    def record(self, move: Move, transpose: Move, parts: Sequence[Tensor]) -> Sequence[Tensor]:
        """``move(*parts)``. ``transpose`` carries the gradients of its real-valued results back."""
        wanted = torch.is_grad_enabled() and (
            any(part.is_floating_point() for part in parts)
            if self.token is not None
            else any(part.requires_grad for part in parts)
        )
        if not wanted:
            return move(*parts)
        token, *results = _Message.apply(move, transpose, self.token, *parts)
        self.token = None if self.token is None else token
        return results

    def tie(self, tensor: Tensor, share: float = 1.0) -> Tensor:
        """``tensor``, now after all messages so far. It passes on ``share`` of its gradient."""
        if self.token is None or not tensor.is_floating_point():
            return tensor
        return _Tie.apply(self.token, tensor, share)


class _Begin(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, root: Tensor, *inputs: Tensor) -> Tensor:
        return root.clone()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        return (None,) * len(ctx.needs_input_grad)


class _Message(torch.autograd.Function):
    @staticmethod
    def forward(move: Move, transpose: Move, token: Tensor | None, *parts: Tensor) -> tuple[Tensor, ...]:
        return (parts[0].new_zeros((), dtype=torch.float32), *move(*parts))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.move, ctx.transpose = inputs[:2]
        ctx.forms = {
            index: (result.shape, {"dtype": result.dtype, "device": result.device})
            for index, result in enumerate(output[1:])
            if result.is_floating_point()
        }
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, token: Any, *grads: Tensor | None) -> Any:
        filled = [
            torch.zeros(shape, **kind) if grads[k] is None else grads[k]
            for k, (shape, kind) in ctx.forms.items()
        ]
        # As a message too, so that torch.func unwraps what it sends.
        _, *returned = _Message.apply(ctx.transpose, _no_second_derivative, None, *filled)
        # Zeros in place of "no gradient" would turn into NaN behind an unused root or quotient.
        found = {k: g for k, g in zip(ctx.forms, returned, strict=True) if grads[k] is not None or g.any()}
        return None, None, None, *(found.get(k) for k in range(len(grads)))


class _Tie(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, token: Tensor, tensor: Tensor, share: float) -> Tensor:
        ctx.share = share
        ctx.set_materialize_grads(False)
        return tensor.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> Any:
        if torch.is_grad_enabled():
            _no_second_derivative()
        return None, None if grad is None else grad * ctx.share, None


def _no_second_derivative(*parts: Tensor) -> Sequence[Tensor]:
    raise NotImplementedError(
        "Second derivatives do not cross processes. Leave out create_graph=True, or use one process."
    )
