"""Keeping autocast away from the solvers."""

from typing import Any

import torch


class full_precision:
    """Switch autocast off: half precision inside a solver silently costs digits."""

    def __enter__(self) -> None:
        active = [device for device in ("cpu", "cuda", "mps", "xpu") if torch.is_autocast_enabled(device)]
        self.guards = [torch.autocast(device, enabled=False) for device in active]
        for guard in self.guards:
            guard.__enter__()

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        for guard in reversed(self.guards):
            guard.__exit__(kind, error, traceback)
