"""Block elimination for [[A, B], [Bᵀ, C]] x = b, where A is banded and the border B is narrow.

It factors A and the Schur complement C − BᵀA⁻¹B, and takes only positive definite matrices.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from drpinn_fast.numerics.banded import Banded
from drpinn_fast.numerics.dense import cholesky

_ROUNDING = 1e-15  # of the diagonal


class Curvature(NamedTuple):
    """At N sites, a Hessian (N, n + P, n + P) in n readings and then the P shared unknowns.

    `reading`, (N, n, L), takes the L unknowns from `firsts` on to a site's readings.
    """

    hessian: Tensor
    reading: Tensor
    firsts: Tensor

    def dofs(self) -> Tensor:
        return self.firsts[:, None] + torch.arange(self.reading.shape[2])


class Bordered:
    """Vectors hold the `count` unknowns of the band, and then the shared ones of the border."""

    def __init__(self, count: int) -> None:
        self._count, self._banded = count, Banded(is_symmetric=True)

    def update(self, parts: Sequence[Curvature], is_held: Tensor) -> None:
        """The matrix is the sum of the `parts`. Every solution is zero where it `is_held`."""
        count, (readings, width) = self._count, parts[0].reading.shape[1:]
        self._parts, self._is_free = parts, ~is_held
        band = parts[0].hessian.new_zeros(count, width)
        self._border = band.new_zeros(count, len(is_held) - count)
        rows, columns = torch.tril_indices(width, width)
        for part in parts:
            left = part.reading.mT @ part.hessian[:, :readings]
            entries = (left[..., :readings] @ part.reading)[:, rows, columns]
            places = (part.firsts[:, None] + columns) * width + rows - columns
            band.view(-1).scatter_add_(0, places.flatten(), entries.flatten())
            self._border.index_add_(0, part.dofs().flatten(), left[..., readings:].flatten(0, 1))
        if is_held[:count].any():
            held = torch.nn.functional.pad(is_held[:count], (0, width - 1)).unfold(0, width, 1)
            band[held | held[:, :1]] = 0
            band[is_held[:count], 0] = 1
        self._rounding = _ROUNDING * band[:, 0].abs()
        self._banded.update(band)
        self.complement = band.new_zeros(2 * self._border.shape[1:])  # until it is factored

    def factor(self, damping: Tensor) -> bool:
        """Adds `damping` to the diagonal. It fails unless that is finite and positive definite."""
        own, shared = damping.tensor_split([self._count])
        if not self._banded.factor(own + self._rounding):
            return False
        # How the band follows each shared unknown. The curvature along that is summed site by site,
        # since the usual difference of two large matrices would lose it to rounding.
        self._following = following = -self._along(self._border)
        self.complement = torch.diag(shared) + following.T @ (own[:, None] * following)
        eye = torch.eye(len(shared), dtype=damping.dtype)
        for part in self._parts if len(eye) else ():
            readings = part.reading @ following[part.dofs()]
            moves = torch.cat([readings, eye.expand(len(readings), -1, -1)], 1)
            self.complement += moves.flatten(0, 1).T @ (part.hessian @ moves).flatten(0, 1)
        free = self._is_free[self._count :]
        self._corner = cholesky(self.complement.where(free & free[:, None], eye))
        return self._corner is not None

    def _along(self, sides: Tensor) -> Tensor:
        return self._banded.solve(sides * self._is_free[: self._count, None])

    def solve(self, side: Tensor) -> Tensor:
        assert self._corner is not None
        own, shared = side[:, None].tensor_split([self._count])
        pull = (shared + self._following.T @ own) * self._is_free[self._count :, None]
        shared = torch.cholesky_solve(pull, self._corner)
        return torch.cat([self._along(own) + self._following @ shared, shared])[:, 0]
