"""Backward passes through a run that keep less than every round."""

import torch
from torch.utils.checkpoint import checkpoint

from ..solvers.run import Run
from .factors import Schedule


class Thrift:
    """Takes a run's steps: without a graph before round ``cut``, and then ``stretch`` to a checkpoint."""

    def __init__(self, schedule: Schedule, cut: int, stretch: int | None) -> None:
        self.schedule, self.cut, self.stretch = schedule, cut, stretch

    def __call__(self, run: Run, steps: int) -> None:
        self.schedule(run)  # its tables serve all steps, so they belong to no checkpoint
        while steps and run.network.round < self.cut:
            with torch.no_grad():
                run.advance()
            steps -= 1
            if run.network.round >= self.cut:
                run.detach()
        while steps:
            count = min(steps, self.stretch or steps)
            if self.stretch:
                self._checkpointed(run, count)
            else:
                run.advance(count)
            steps -= count

    def _checkpointed(self, run: Run, steps: int) -> None:
        before, replaying = run.snapshot(), False

        def stretch() -> None:
            run.restore(before)
            run.cache.clear()
            self.schedule.current = None
            run.advance(steps)
            if replaying:
                run.detach()

        # A replay runs to its end, so that all processes make the same exchanges.
        checkpoint(stretch, use_reentrant=False, early_stop=False)
        replaying = True
