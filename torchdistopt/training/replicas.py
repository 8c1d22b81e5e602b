"""Many copies of one ``nn.Module``, held as stacked tensors and run together."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..problem.sampled_streams import Stack, in_agent_order, placed, stacked

Loss = Callable[[nn.Module, Any], Tensor]
Named = dict[str, Tensor]


class Replicas:
    """Each agent's ``parameters`` and ``buffers``, with agents first.

    Parameters that are not ``trained`` stay in the model, and all agents share them.
    """

    def __init__(self, model: nn.Module, trained: Named, agents: int) -> None:
        self.model, self.agents = model, agents
        self.parameters = {name: self._copies(value) for name, value in trained.items()}
        self.buffers = {name: self._copies(value) for name, value in model.named_buffers()}
        self.like = next(iter(self.parameters.values()))
        self.vectorized = True
        """False once the model has failed under ``vmap``, as recurrent layers and branches on values do."""

    def statistics(self) -> Named:
        """The running means and variances of normalisation layers."""
        return {name: b for name, b in self.buffers.items() if name.endswith(("running_mean", "running_var"))}

    def gradients(self, loss: Loss, batches: Sequence[Any]) -> tuple[Tensor, list[Tensor]]:
        """Each agent's loss on its batch, and the gradients of ``parameters``. Buffers are updated."""
        if self.vectorized:
            try:
                return self._differentiate(partial(self._together, loss, batches))
            except RuntimeError:
                pass  # a fault of the model itself comes again below, with a plainer traceback
        outcome = self._differentiate(partial(self._one_by_one, loss, batches))
        self.vectorized = False
        return outcome

    def alone(self, loss: Loss, batch: Any, row: int) -> tuple[Tensor, Sequence[Tensor]]:
        """One agent's loss and gradients, with its buffers left as they are."""
        with torch.enable_grad():
            leaves = {name: p[row].detach().requires_grad_() for name, p in self.parameters.items()}
            value = self._row(loss, leaves, batch, row)[0]
            return value.detach(), torch.autograd.grad(value, list(leaves.values()), materialize_grads=True)

    def _copies(self, tensor: Tensor) -> Tensor:
        return tensor.detach().expand(self.agents, *tensor.shape).clone(memory_format=torch.contiguous_format)

    def _differentiate(self, run: Callable[[Named], tuple[Tensor, Named]]) -> tuple[Tensor, list[Tensor]]:
        with torch.enable_grad():
            leaves = {name: p.detach().requires_grad_() for name, p in self.parameters.items()}
            losses, buffers = run(leaves)
            gradients = torch.autograd.grad(losses.sum(), list(leaves.values()), materialize_grads=True)
        self.buffers = {name: buffer.detach() for name, buffer in buffers.items()}
        return losses.detach(), list(gradients)

    def _together(self, loss: Loss, batches: Sequence[Any], parameters: Named) -> tuple[Tensor, Named]:
        def one(stack: Stack, parameters: Named, buffers: Named, *tensors: Tensor) -> tuple[Tensor, Named]:
            return self._call(loss, parameters, buffers, stack.batch(tensors))

        stacks, outcomes = stacked(batches, self.like.dtype, self.like.device), []
        for stack in stacks:
            if len(stack.members) == 1:  # vmap would only cost time
                (row,) = stack.members
                value, buffers = self._row(
                    loss, {n: p[row] for n, p in parameters.items()}, batches[row], row
                )
                outcomes.append((value[None], {name: buffer[None] for name, buffer in buffers.items()}))
                continue
            own = parameters if len(stacks) == 1 else {n: p[stack.members] for n, p in parameters.items()}
            buffers = {name: buffer[stack.members] for name, buffer in self.buffers.items()}
            mapped = torch.func.vmap(partial(one, stack), randomness="different")
            outcomes.append(mapped(own, buffers, *stack.tensors))
        losses = in_agent_order([value for value, _ in outcomes], stacks)
        return losses, {name: in_agent_order([b[name] for _, b in outcomes], stacks) for name in self.buffers}

    def _one_by_one(self, loss: Loss, batches: Sequence[Any], parameters: Named) -> tuple[Tensor, Named]:
        rows = {name: p.unbind() for name, p in parameters.items()}
        outcomes = [
            self._row(loss, {name: own[row] for name, own in rows.items()}, batch, row)
            for row, batch in enumerate(batches)
        ]
        losses = torch.stack([value for value, _ in outcomes])
        return losses, {name: torch.stack([b[name] for _, b in outcomes]) for name in self.buffers}

    def _row(self, loss: Loss, parameters: Named, batch: Any, row: int) -> tuple[Tensor, Named]:
        buffers = {name: buffer[row].clone() for name, buffer in self.buffers.items()}
        return self._call(loss, parameters, buffers, placed(batch, self.like.dtype, self.like.device))

    def _call(self, loss: Loss, parameters: Named, buffers: Named, batch: Any) -> tuple[Tensor, Named]:
        # functional_call writes back into this dict any buffer that the model assigns anew.
        tensors = {f"model.{name}": tensor for name, tensor in (parameters | buffers).items()}
        value = torch.func.functional_call(_WithLoss(self.model, loss), tensors, (batch,))
        if not isinstance(value, Tensor) or value.numel() != 1:
            found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(f"loss(model, batch) must return a scalar tensor, not {found}. Take its mean.")
        return value.reshape(()), {name: tensors[f"model.{name}"] for name in buffers}


class _WithLoss(nn.Module):
    """Lets ``loss`` see the model itself, submodules and all, with an agent's tensors in place."""

    def __init__(self, model: nn.Module, loss: Loss) -> None:
        super().__init__()
        self.model, self.loss = model, (loss,)

    def forward(self, batch: Any) -> Tensor:
        return self.loss[0](self.model, batch)


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    """Stacked tensors as one message ``(agents, 1, numbers)``."""
    return torch.cat([tensor.reshape(len(tensor), 1, -1) for tensor in tensors], -1)


def pieces(message: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    """The inverse of ``flatten``."""
    parts = message.split([tensor[0].numel() for tensor in like], -1)
    return [part.reshape(tensor.shape) for part, tensor in zip(parts, like, strict=True)]
