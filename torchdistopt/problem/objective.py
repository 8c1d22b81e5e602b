"""A cost that the user writes for one agent, evaluated for all agents at once."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._options import check_count
from .._tensors import is_concrete, positive_or, probes
from .agent_data import AgentData, agent_order
from .derivatives import eigenvalue_range, secant_curvature
from .layout import Layout
from .part import broadcast_batches
from .terms import Smooth, Term, as_shape

Group = tuple[list[int] | None, list[Tensor]]
"""Agents whose data have equal shapes (``None``: all), and that data with agents first."""


class Objective(Term):
    r"""$\sum_i \mathrm{fn}(X, \mathrm{data}_i)$ for a smooth function of your own.

    ``fn`` runs under ``torch.func.vmap``, so it must not branch on values or call ``.item()``.
    It may use an ``nn.Module``, whose parameters then receive gradients.

    Args:
        fn: ``fn(x, *data_i)`` returns one agent's scalar cost.
        *data: Each is ``(*batch, agents, ...)``, or a list or a dict by node of ``(*batch, ...)``.
        shape: The unknown's shape.
        batch_dims: How many leading dimensions of the data are batch. By default, those before
            the first one that is as long as there are agents; none for lists and dicts.
    """

    def __init__(
        self, fn: Callable[..., Tensor], *data: Any, shape: Any, batch_dims: int | None = None
    ) -> None:
        super().__init__()
        if not callable(fn):
            raise TypeError(f"Objective's first argument must be a function, not {type(fn).__name__}.")
        if batch_dims is not None:
            check_count("batch_dims", batch_dims, least=0)
        self.fn, self.shape, self.batch_dims = fn, as_shape(shape), batch_dims
        self.data = tuple(AgentData(f"Objective's data[{i}]", item) for i, item in enumerate(data))

    def _agent_axis(self, agents: int) -> int:
        if self.batch_dims is not None:
            return self.batch_dims
        shapes = [item.stacked.shape for item in self.data if item.stacked is not None]
        if len(shapes) == len(self.data):
            for axis in range(min((len(shape) for shape in shapes), default=0)):
                if all(shape[axis] == agents for shape in shapes):
                    return axis
        return 0

    def _batch_shape(self, agents: int) -> tuple[int, ...]:
        axis = self._agent_axis(agents)
        return broadcast_batches({item.name: item.tensors[0].shape[:axis] for item in self.data})

    def _groups(self, layout: Layout) -> list[Group]:
        axis = self._agent_axis(layout.agents)
        orders = []
        for item in self.data:
            if item.stacked is not None and item.stacked.ndim <= axis:
                raise ValueError(f"{item.name} has no dimension of agents. Close over shared values in fn.")
            count = len(item.pieces) if item.stacked is None else item.stacked.shape[axis]
            orders.append(agent_order(item.name, count, item.keys, layout))
            item.check_finite(axis)

        def place(tensor: Tensor) -> Tensor:
            tensor = layout.cast(tensor) if tensor.is_floating_point() else tensor.to(layout.device)
            tensor = layout.private(tensor, tensor.ndim - axis - 1)
            return tensor.expand(-1, layout.batch, *tensor.shape[2:])

        if all(item.stacked is not None for item in self.data):
            return [(None, [place(item.tensors[0]) for item in self.data])]
        columns = []
        for item, order in zip(self.data, orders, strict=True):
            pieces = item.split(axis)
            columns.append([pieces[i] for i in order] if order else pieces)
        # Padding would change what an unknown function returns, so equal shapes go together.
        alike: dict[tuple[torch.Size, ...], list[int]] = {}
        for agent in range(layout.agents):
            alike.setdefault(tuple(column[agent].shape for column in columns), []).append(agent)
        return [
            (members, [place(torch.stack([column[i] for i in members], axis)) for column in columns])
            for members in alike.values()
        ]

    def _bind(self, layout: Layout) -> Smooth:
        groups = self._groups(layout)
        as_floats = [(members, [layout.cast(t) for t in data]) for members, data in groups]
        # Integer data stays as it is if fn indexes with it, and becomes real if fn multiplies.
        for attempt in (groups, as_floats):
            local = _LocalObjective(self.fn, attempt, layout.shape)
            try:
                local.value(layout.zeros())
                return local
            except (RuntimeError, IndexError, TypeError) as error:
                failure = error
        raise ValueError(
            f"Objective's fn failed on one agent's data and an unknown of shape {layout.shape}: "
            f"{failure}\nIt must take (x, *data_i), return a scalar, and run under torch.func.vmap "
            "(torch.where in place of `if`, no .item())."
        ) from failure


class _LocalObjective(Smooth):
    defined_everywhere = False

    def __init__(self, fn: Callable[..., Tensor], groups: list[Group], shape: tuple[int, ...]) -> None:
        self.fn, self.groups, self.shape = fn, groups, shape
        grouped = [agent for members, _ in groups for agent in members or ()]
        self.ungroup = sorted(range(len(grouped)), key=grouped.__getitem__)

    def _cost(self, x: Tensor, *data: Tensor) -> Tensor:
        cost = self.fn(x.reshape(self.shape), *data)
        if not isinstance(cost, Tensor) or cost.numel() != 1:
            found = f"shape {tuple(cost.shape)}" if isinstance(cost, Tensor) else type(cost).__name__
            raise ValueError(f"Objective's fn must return a scalar tensor, not {found}. Sum it.")
        return cost.reshape(1)

    def value(self, x: Tensor) -> Tensor:
        costs = []
        for members, data in self.groups:
            own = x if members is None else x[members]
            flat = torch.func.vmap(self._cost)(own.flatten(0, 1), *(t.flatten(0, 1) for t in data))
            costs.append(flat.unflatten(0, own.shape[:2]))
        return costs[0] if len(costs) == 1 else torch.cat(costs)[self.ungroup]

    def gradient(self, x: Tensor) -> Tensor:
        return torch.func.grad(lambda x: self.value(x).sum())(x)

    @torch.no_grad()
    def check_start(self, x: Tensor) -> None:
        if not is_concrete(gradient := self.gradient(x)) or gradient.any():
            return
        other = x + probes(1, x)[:, 0]
        if ((self.value(other) - self.value(x)).abs() > 0).any() and not self.gradient(other).any():
            raise ValueError(
                "Objective's value changes with x, but its gradient is zero, so any point would look "
                "optimal. Take .detach(), no_grad, rounding and comparisons out of fn."
            )

    def curvature(self, x: Tensor) -> tuple[Tensor, Tensor]:
        low, high = eigenvalue_range(self.gradient, x)
        # The start may be a flat spot, so look along the first step too.
        descent = -self.gradient(x) / positive_or(high, 1.0)
        return low, torch.maximum(high, secant_curvature(self.gradient, x, descent))
