"""Agents spread over the processes of a ``torch.distributed`` group."""

from .transport import ProcessTransport

__all__ = ["ProcessTransport"]
