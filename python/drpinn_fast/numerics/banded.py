"""A banded system A x = b is solved by LAPACK's Cholesky, LU or forward substitution.

The unknowns are not reordered, so their numbering sets the width of the band and the cost.
The band is handled in NumPy, whose calls are several times cheaper than torch's on small arrays.
"""

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor


class Banded:
    """A has `upper` diagonals over the main one. If it is symmetric, only its lower half is given.

    Call `update` with its entries, then `factor`, and then `solve` for any number of sides.
    """

    def __init__(self, upper: int = 0, *, is_symmetric: bool = False) -> None:
        self._upper, self._is_symmetric = upper, is_symmetric

    def update(self, band: Tensor | np.ndarray) -> None:
        """`band[j, k]` is A[j + k - upper, j], in float64."""
        self._band, self._lower = np.asarray(band), band.shape[1] - 1 - self._upper

    def factor(self, damping: Tensor | float = 0.0) -> bool:
        """Adds `damping` to the diagonal. Fails on NaN or infinity, or if A cannot be factored."""
        room = self._lower if self._upper else 0  # for the rows that pivoting moves up
        columns = np.concatenate([np.zeros((len(self._band), room)), self._band], 1).T
        columns[-1 - self._lower] += np.asarray(damping)
        if self._is_symmetric:
            self._factor, failed = lapack.dpbtrf(columns, lower=True, overwrite_ab=True)
            return not failed and bool(np.isfinite(self._factor[0]).all())  # NaN reaches a pivot
        if self._upper:
            self._factor, self._pivots, failed = lapack.dgbtrf(columns, self._lower, self._upper)
        else:
            self._factor, failed = columns, not columns[0].all()
        return not failed and bool(np.isfinite(self._factor).all())

    def solve(self, sides: Tensor, *, transposed: bool = False) -> Tensor:
        """Returns A⁻¹ `sides`, or A⁻ᵀ `sides`, for sides of shape (n, k)."""
        if not sides.numel():
            return sides
        factor, given = self._factor, sides.numpy()
        if self._is_symmetric:
            found, _ = lapack.dpbtrs(factor, given, lower=True)
        elif self._upper:
            widths = self._lower, self._upper
            found, _ = lapack.dgbtrs(factor, *widths, given, self._pivots, transposed)
        else:
            found, _ = lapack.dtbtrs(factor, given, "L", "T" if transposed else "N")
        return torch.from_numpy(found)


def recurrence(transfers: Tensor) -> Banded:
    """Returns the factored system x[k] - transfers[k] @ x[k - 1] = b[k], which starts from zero.

    It is triangular, so a NaN is let through: it spoils its own step and those that follow.
    """
    (steps, dim, _), system = transfers.shape, Banded()
    band, places = np.zeros((steps, dim, 2 * dim)), np.arange(dim)
    band[:-1, places, dim + places[:, None] - places] = -transfers.numpy()[1:]
    system.update(band.reshape(-1, 2 * dim))
    system.factor(1.0)
    return system
