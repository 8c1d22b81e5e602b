"""Checksums, by which processes and checkpoints compare what they do not copy."""

import hashlib
from typing import Any

import numpy as np
import torch
from torch import Tensor


def checksum(*values: Any) -> int:
    """48 bits that depend on every entry of nested tensors, arrays and plain values."""
    digest = hashlib.blake2b(digest_size=6)

    def add(value: Any) -> None:
        if isinstance(value, Tensor):
            digest.update(f"{value.dtype}{tuple(value.shape)}".encode())
            digest.update(as_bytes(value.detach().cpu()).numpy().data)
        elif isinstance(value, np.ndarray):
            digest.update(value.tobytes())
        elif isinstance(value, dict | list | tuple):
            for item in value.items() if isinstance(value, dict) else value:
                add(item)
        else:
            digest.update(repr(value).encode())
        digest.update(b";")

    add(values)
    return int.from_bytes(digest.digest())


def as_bytes(tensor: Tensor) -> Tensor:
    """The entries' bytes in a row."""
    # A lone or empty row counts as contiguous whatever its stride, which a view as bytes refuses.
    flat = tensor.contiguous().view(-1)
    return flat.as_strided(flat.shape, (1,)).view(torch.uint8)
