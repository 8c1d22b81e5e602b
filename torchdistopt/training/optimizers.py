"""An optimizer for each agent, modelled on the one that the user built for the model."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from torch import Tensor, optim

Evaluate = Callable[[int], tuple[Tensor, Sequence[Tensor]]]
"""An agent's loss and gradients at its present parameters."""

_ENTRYWISE = (
    *(optim.SGD, optim.ASGD, optim.Adam, optim.AdamW, optim.NAdam, optim.RAdam, optim.Adamax),
    *(optim.Adagrad, optim.Adadelta, optim.RMSprop, optim.Rprop),
)


class Optimizers:
    """One that treats each entry by itself serves all agents at once. Of any other, each has a copy."""

    def __init__(
        self, template: optim.Optimizer, trained: Sequence[Tensor], stacks: Sequence[Tensor]
    ) -> None:
        self.template, self.joint = template, type(template) in _ENTRYWISE
        rows = [[stack[row] for stack in stacks] for row in range(0 if self.joint else len(stacks[0]))]
        self.tensors = [list(stacks)] if self.joint else rows
        self.copies = [self._copy(dict(zip(trained, own, strict=True))) for own in self.tensors]
        closure = inspect.signature(type(template).step).parameters.get("closure")
        self.evaluates = closure is not None and closure.default is closure.empty

    def step(self, gradients: Sequence[Tensor], evaluate: Evaluate) -> None:
        # A scheduler changes the template, and would warn that the template never steps.
        self.template._opt_called = True  # type: ignore[attr-defined]
        for row, (optimizer, tensors) in enumerate(zip(self.copies, self.tensors, strict=True)):
            for group, wanted in zip(optimizer.param_groups, self.template.param_groups, strict=True):
                group.update(settings(wanted))
            if self.evaluates:
                optimizer.step(partial(_closure, evaluate, row, tensors))
            else:
                _set_gradients(tensors, gradients if self.joint else [g[row] for g in gradients])
                optimizer.step()
            optimizer.zero_grad()

    def state_dict(self) -> dict[str, Any]:
        return {
            "settings": [settings(group) for group in self.template.param_groups],
            "copies": [optimizer.state_dict() for optimizer in self.copies],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for group, saved in zip(self.template.param_groups, state["settings"], strict=True):
            group.update(saved)
        for optimizer, saved in zip(self.copies, state["copies"], strict=True):
            optimizer.load_state_dict(saved)

    def _copy(self, stand_ins: dict[Tensor, Tensor]) -> optim.Optimizer:
        kind = type(self.template)
        groups = [
            {**settings(group), "params": [stand_ins[p] for p in group["params"] if p in stand_ins]}
            for group in self.template.param_groups
        ]
        accepted = inspect.signature(kind).parameters
        return kind(groups, **{name: v for name, v in self.template.defaults.items() if name in accepted})


def settings(group: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in group.items() if name not in ("params", "param_names")}


def _set_gradients(tensors: Sequence[Tensor], gradients: Sequence[Tensor]) -> None:
    for tensor, gradient in zip(tensors, gradients, strict=True):
        tensor.grad = gradient.contiguous()


def _closure(evaluate: Evaluate, row: int, tensors: Sequence[Tensor]) -> Any:
    value, gradients = evaluate(row)
    _set_gradients(tensors, gradients)
    return value
