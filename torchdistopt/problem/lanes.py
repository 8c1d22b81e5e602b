"""Many small matrix-vector products, laid out for a compiler."""

import torch
from torch import Tensor

_LANES = 16
_LARGEST = 2**13


class Lanes:
    """Matrices ``(agents, batch, rows, columns)`` stored so that agents fill the vector registers.

    Each product is then plain multiply-adds, with no sum across a register and no call to BLAS.
    """

    def __init__(self, matrices: Tensor) -> None:
        self.leading = matrices.shape[:2]
        self.matrices = self.pack(matrices)

    @staticmethod
    def suit(matrices: Tensor, batch: int) -> bool:
        agents, items, rows, columns = matrices.shape
        return matrices.is_cpu and items == batch and agents * items >= _LANES and rows * columns <= _LARGEST

    def pack(self, tensor: Tensor) -> Tensor:
        """``(agents, batch, ...) -> (groups, ..., lanes)``."""
        flat = tensor.flatten(0, 1)
        flat = torch.nn.functional.pad(flat, (0, 0) * (flat.ndim - 1) + (0, -len(flat) % _LANES))
        return _stored(flat.unflatten(0, (-1, _LANES)).movedim(1, -1))

    def unpack(self, packed: Tensor) -> Tensor:
        return _stored(packed).movedim(-1, 1).flatten(0, 1)[: self.leading.numel()].unflatten(0, self.leading)

    def times(self, packed: Tensor) -> Tensor:
        return (self.matrices * packed[:, None]).sum(2)

    def transposed_times(self, packed: Tensor) -> Tensor:
        return (self.matrices * packed[:, :, None]).sum(1)


def _stored(tensor: Tensor) -> Tensor:
    """Make the compiler write this order to memory, rather than gather from the old one."""
    tensor = tensor.contiguous()
    return tensor.as_strided(tensor.shape, tensor.stride())
