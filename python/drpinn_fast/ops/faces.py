"""Linear algebra on the face of a set, in plain torch and differentiable to any order."""

import math

import torch
from torch import Tensor

# Each Newton step from a root doubles the number of exact derivatives.
NEWTON_STEPS = 4
HIGHEST_ORDER = 2**NEWTON_STEPS - 1


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def apply(matrix: Tensor, vector: Tensor) -> Tensor:
    if matrix.ndim == 2:
        return vector @ matrix.mT
    return torch.einsum("...ij,...j->...i", matrix, vector)


def rows_of(table: Tensor, face: Tensor) -> Tensor:
    """Rows `face` (..., w) of `table` (..., K, n), without expanding the table over the batch."""
    sets = torch.arange(math.prod(table.shape[:-2]), device=table.device)
    first = sets.reshape(*table.shape[:-2], 1) * table.shape[-2]
    return table.flatten(0, -2)[first + face.clamp(min=0)]


def combination(
    rows: Tensor, used: Tensor, vector: Tensor, bias: Tensor | float = 0.0
) -> tuple[Tensor, Tensor]:
    """The v in the span of the `used` rows with rows @ (v - vector) = bias, and its weights."""
    # A power of two keeps the products in range, and rounds nothing.
    largest = rows.detach().abs().amax(-1).clamp(min=1e-300)
    size = torch.where(used, largest.log2().floor().exp2(), 1.0)
    rows = torch.where(used[..., None], rows / size[..., None], 0.0)
    products = torch.where(used, apply(rows, vector) + bias / size, 0.0)
    padding = torch.diag_embed((~used).to(rows.dtype))
    # A constant change of basis makes the rows orthonormal, so their conditioning is not squared.
    factor = torch.linalg.qr(torch.cat([rows.detach(), padding], -1).mT).R
    identity = torch.eye(rows.shape[-2], dtype=rows.dtype, device=rows.device)
    change = torch.linalg.solve_triangular(factor.mT, identity.expand_as(factor), upper=False)
    basis = change @ rows
    # Not `solve`, whose forward-mode rule is wrong when nested.
    coordinates = apply(torch.linalg.inv_ex(basis @ basis.mT + padding)[0], apply(change, products))
    return apply(basis.mT, coordinates), apply(change.mT, coordinates) / size
