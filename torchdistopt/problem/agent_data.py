"""Data that is split among agents: one tensor, or a list or a dict of pieces."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._options import some_of
from .._tensors import is_concrete
from .layout import Layout
from .part import Part, as_tensor, fixes_device, fixes_dtype


class AgentData(Part):
    """Holds ``stacked``, of shape ``(*batch, agents, ...)``, or else one of ``pieces`` for each agent."""

    def __init__(self, name: str, value: Any, *, follows_dtype: bool = False) -> None:
        super().__init__()
        self.name = name
        self.keys = tuple(value) if isinstance(value, Mapping) else None
        self.stacked: Tensor | None = None
        self.pieces: tuple[Tensor, ...] = ()
        if isinstance(value, Mapping | list | tuple):
            given = list(value.values() if isinstance(value, Mapping) else value)
            if not given:
                raise ValueError(f"{name} is empty. Give one entry for each agent.")
            self.pieces = tuple(as_tensor(f"{name} of agent {self.label(i)}", v) for i, v in enumerate(given))
        else:
            given = [value]
            self.stacked = as_tensor(name, value)
        # An agent with no rows often holds a bare torch.empty(0), whose dtype means nothing.
        filled = [i for i, tensor in enumerate(self.tensors) if tensor.numel()]
        self.fixing = {
            "_typed": [] if follows_dtype else [i for i in filled if fixes_dtype(given[i])],
            "_placed": [i for i in filled if fixes_device(given[i])],
        }

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return self.pieces if self.stacked is None else (self.stacked,)

    def label(self, index: int) -> str:
        return repr(self.keys[index]) if self.keys else str(index)

    def _inputs(self, kind: str) -> list[tuple[str, Tensor]]:
        if self.stacked is not None:
            return [(self.name, self.stacked) for _ in self.fixing[kind]]
        return [(f"{self.name} of agent {self.label(i)}", self.pieces[i]) for i in self.fixing[kind]]

    def split(self, axis: int) -> tuple[Tensor, ...]:
        """One tensor for each agent; ``axis`` is where a stacked tensor has its agents."""
        return self.pieces if self.stacked is None else self.stacked.unbind(axis)

    def check_finite(self, axis: int) -> None:
        tensors = [t.detach() for t in self.tensors if t.numel()]
        if not tensors or not is_concrete(tensors[0]):
            return
        # A finite sum proves that every entry is finite, in one pass and without a mask.
        if torch.stack([t.sum().cpu().double() for t in tensors]).isfinite().all():
            return
        for index, piece in enumerate(self.split(axis)):
            if not piece.isfinite().all():
                kind = "NaN" if piece.isnan().any() else "infinite"
                raise ValueError(
                    f"{self.name} of agent {self.label(index)} contains {kind} values. "
                    "Remove or replace them."
                )


def agent_order(name: str, count: int, keys: Sequence[Hashable] | None, layout: Layout) -> list[int] | None:
    """For each agent of the layout, where its data stands; ``None`` if they are in order."""
    if keys is None:
        if count != layout.agents:
            holder = "the network has" if layout.agents == len(layout.nodes) else "this process holds"
            raise ValueError(
                f"{name} has data for {count} agents, but {holder} {layout.agents}. Give one entry "
                "for each agent (an agent may hold no rows), or use a graph of that size."
            )
        return None
    wanted = [layout.nodes[i] for i in layout.local]
    position = {key: i for i, key in enumerate(keys)}
    missing, known = [node for node in wanted if node not in position], set(wanted)
    extra = [key for key in keys if key not in known]
    if missing or extra:
        faults = [f"no data for agents {some_of(missing)}"] if missing else []
        faults += [f"data for {some_of(extra)}, which are not agents here"] if extra else []
        raise ValueError(f"{name} has {' and '.join(faults)}. Key it by the graph's nodes.")
    return [position[node] for node in wanted]


def aligned_pieces(first: AgentData, second: AgentData, pieces: Sequence[Tensor]) -> list[Tensor]:
    """``second``'s pieces in the order of ``first``'s agents."""
    if (first.keys is None) != (second.keys is None):
        raise ValueError(f"Give both {first.name} and {second.name} as dicts by node, or neither.")
    if first.keys is None or second.keys is None:
        return list(pieces)
    if lonely := set(first.keys) ^ set(second.keys):
        raise ValueError(
            f"Agents {some_of(lonely)} are in only one of {first.name} and {second.name}. "
            "Give both the same keys."
        )
    by_key = dict(zip(second.keys, pieces, strict=True))
    return [by_key[key] for key in first.keys]


def stack_padded(pieces: Sequence[Tensor], axis: int, like: Tensor) -> Tensor:
    """Stack pieces whose lengths along the negative ``axis`` differ, filling up with zeros."""
    shape = list(like.shape)
    shape[axis] = max(1, *(piece.shape[axis] for piece in pieces if piece.numel()), 0)
    padded = []
    for piece in pieces:
        if not piece.numel():
            padded.append(like.new_zeros(shape))
        else:
            padding = (0, 0) * (-axis - 1) + (0, shape[axis] - piece.shape[axis])
            padded.append(torch.nn.functional.pad(piece.to(like.device), padding))
    return torch.stack(padded, dim=axis - 1)
