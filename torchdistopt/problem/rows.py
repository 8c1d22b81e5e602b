"""A design matrix and its targets, checked and stacked over agents."""

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from .agent_data import AgentData, agent_order, aligned_pieces, stack_padded
from .layout import Layout
from .part import Part, broadcast_batches


class Rows(Part):
    """``A`` as ``(*batch, agents, rows, d)`` and targets as ``(*batch, agents, rows, k)``.

    Agents with fewer rows are filled up with zeros, which ``counts`` tells from real rows.
    """

    def __init__(self, owner: str, A: Any, targets: Any, *, labels: bool = False) -> None:
        super().__init__()
        self.owner = owner
        self.given = (
            AgentData(f"{owner}'s A", A),
            AgentData(f"{owner}'s {'labels' if labels else 'C'}", targets, follows_dtype=labels),
        )
        left, right = self.given
        self.keys: tuple[Hashable, ...] | None = left.keys
        self.counts: list[int] | None = None
        if left.stacked is not None and right.stacked is not None:
            self.A, self.targets = left.stacked, right.stacked
            self._check_dimensions(self.A, "(*batch, agents, rows, unknowns)", 3)
            self.vector = self._is_vector(self.A, self.targets, 2, labels, "")
        else:
            self._stack(left, right, labels)
        left.check_finite(-3)
        right.check_finite(-2 if self.vector else -3)
        if self.vector:
            self.targets = self.targets.unsqueeze(-1)
        batches = {left.name: self.A.shape[:-3], right.name: self.targets.shape[:-3]}
        self.batch_shape = broadcast_batches(batches)
        d, k = self.A.shape[-1], self.targets.shape[-1]
        self.shape: tuple[int, ...] = (d,) if self.vector else (d, k)
        if not d * k:
            raise ValueError(f"{owner}'s unknown would have shape {self.shape}. Give it columns.")

    def _check_dimensions(self, A: Tensor, form: str, least: int) -> None:
        if A.ndim < least:
            raise ValueError(
                f"{self.owner}'s A must have shape {form}, but has {tuple(A.shape)}. To share out "
                "the rows of one matrix, pass A.tensor_split(agents), and its targets likewise."
            )

    def _is_vector(self, A: Tensor, C: Tensor, axes: int, labels: bool, whose: str) -> bool:
        """Tell a vector unknown from a matrix by the ``axes`` leading sizes that must agree."""
        rows = A.shape[-axes - 1 : -1]
        if C.shape == A.shape[:-1]:
            return True
        if not labels and C.shape[-axes - 1 : -1] == rows:
            return False
        if C.shape[-axes:] == rows:
            return True
        wanted = f"{tuple(rows)}" if labels else f"{tuple(rows)} or {(*rows, 'columns')}"
        raise ValueError(
            f"{self.given[1].name}{whose} has shape {tuple(C.shape)}, which does not fit A of shape "
            f"{tuple(A.shape)}. Its shape must end in {wanted}: one target for each row."
        )

    def _stack(self, left: AgentData, right: AgentData, labels: bool) -> None:
        if left.stacked is not None:
            self._check_dimensions(left.stacked, "(*batch, agents, rows, unknowns)", 3)
        As = left.split(-3)
        Cs = aligned_pieces(left, right, right.split(max(As[0].ndim - 2, 0)))
        if len(As) != len(Cs):
            raise ValueError(
                f"{left.name} has data for {len(As)} agents, but {right.name} for {len(Cs)}. "
                "Give both one entry for each agent."
            )
        filled = [i for i in range(len(As)) if As[i].numel() or Cs[i].numel()]
        first = filled[0] if filled else 0
        forms = {}
        for i in filled or [first]:
            self._check_dimensions(As[i], f"(*batch, rows, unknowns) for agent {left.label(i)}", 2)
            vector = self._is_vector(As[i], Cs[i], 1, labels, f" of agent {left.label(i)}")
            target_form = Cs[i].shape[:-1] if vector else (*Cs[i].shape[:-2], Cs[i].shape[-1])
            forms[i] = (vector, As[i].shape[:-2], As[i].shape[-1], target_form)
            if forms[i] != forms[first]:
                raise ValueError(
                    f"{self.owner}: agent {left.label(i)} has shapes {tuple(As[i].shape)} and "
                    f"{tuple(Cs[i].shape)}, but agent {left.label(first)} has {tuple(As[first].shape)} "
                    f"and {tuple(Cs[first].shape)}. Agents may differ only in their number of rows."
                )
        self.vector = forms[first][0]
        self.counts = [A.shape[-2] if A.numel() else 0 for A in As]
        self.A = stack_padded(As, -2, As[first])
        self.targets = stack_padded(Cs, -1 if self.vector else -2, Cs[first])

    def place(self, layout: Layout) -> tuple[Tensor, Tensor, Tensor | None]:
        """``A``, the flattened targets and a mask of the real rows, with agents first."""
        order = agent_order(f"{self.owner}'s A", self.A.shape[-3], self.keys, layout)
        A = layout.private(layout.cast(self.A), 2)
        targets = layout.private(layout.cast(self.targets), 2).flatten(-2)
        real = None
        if self.counts is not None:
            counts = torch.tensor(self.counts, device=layout.device).view(-1, 1, 1)
            real = torch.arange(A.shape[-2], device=layout.device) < counts
        if order is not None and real is not None:
            return A[order], targets[order], real[order]
        return A, targets, real
