"""Cholesky's factorisation A = L Lᵀ of dense matrices, which refuses what is not finite."""

import torch
from torch import Tensor


def cholesky(matrices: Tensor, damping: Tensor | float = 0.0) -> Tensor | None:
    """Returns L for each A + damping · I, (..., n, n), or None unless all are positive definite."""
    unit = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    factors, failed = torch.linalg.cholesky_ex(matrices + damping * unit)
    return None if failed.any() or not factors.diagonal(0, -2, -1).isfinite().all() else factors
