"""Functions of a symmetric matrix whose gradients stay finite at repeated eigenvalues."""

import torch
from torch import Tensor

from .._tensors import Scalar, finite


def clip_eigenvalues(matrix: Tensor, shift: Scalar = 0.0) -> Tensor:
    """``V max(Λ − shift, 0) Vᵀ`` for ``matrix = V Λ Vᵀ``; ``shift`` broadcasts against Λ.

    The derivative of ``eigh`` divides by gaps between eigenvalues. The divided differences of
    the Daleckii-Krein formula lie in [0, 1] here, so they stand in for it.
    """
    fixed = matrix.detach()
    eigenvalues, V = torch.linalg.eigh(finite(fixed))
    clipped = (eigenvalues - shift).clamp(min=0)
    gaps = eigenvalues.unsqueeze(-1) - eigenvalues.unsqueeze(-2)
    rises = (clipped.unsqueeze(-1) - clipped.unsqueeze(-2)).detach()
    kept = (clipped > 0).to(matrix.dtype)
    both = kept.unsqueeze(-1) * kept.unsqueeze(-2)
    slopes = torch.where((both > 0) | (gaps == 0), both, rises / gaps)
    change = V.mT @ (matrix - fixed) @ V  # zero, but it carries the derivative (and any NaN)
    return V @ (torch.diag_embed(clipped) + slopes * change) @ V.mT


def shrink_singular_values(matrix: Tensor, shift: Scalar) -> Tensor:
    """``U max(Σ − shift, 0) Vᵀ`` for ``matrix = U Σ Vᵀ``."""
    if not (torch.is_grad_enabled() and (matrix.requires_grad or getattr(shift, "requires_grad", False))):
        U, values, Vh = torch.linalg.svd(finite(matrix), full_matrices=False)
        return (U * (values - shift).clamp(min=0).unsqueeze(-2)) @ Vh + 0 * matrix  # keeps NaN
    # [[0, X], [Xᵀ, 0]] has eigenvalues ±Σ, and half of the answer in its positive part.
    rows, columns = matrix.shape[-2:]
    upper = torch.nn.functional.pad(matrix, (rows, 0, 0, columns))
    return 2 * clip_eigenvalues(upper + upper.mT, shift)[..., :rows, rows:]
