"""Newton's equations for unknowns along a line, and a few more that touch them all."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

_ROUNDING = 1e-15  # of the diagonal


class Curvature(NamedTuple):
    """At N sites, a Hessian (N, n + P, n + P) in n readings and then the P shared unknowns.

    `reading`, (N, n, L), takes the L unknowns from `firsts` on to a site's readings.
    """

    hessian: Tensor
    reading: Tensor
    firsts: Tensor

    def units(self) -> Tensor:
        return self.firsts[:, None] + torch.arange(self.reading.shape[2])


class Bordered:
    """Vectors hold the `count` unknowns along the line, and then the shared ones."""

    def __init__(self, parts: Sequence[Curvature], count: int) -> None:
        self._parts, (readings, width) = parts, parts[0].reading.shape[1:]
        self._band = parts[0].hessian.new_zeros(count, width)
        self._border = self._band.new_zeros(count, parts[0].hessian.shape[1] - readings)
        rows, columns = torch.tril_indices(width, width)
        for part in parts:
            left = part.reading.mT @ part.hessian[:, :readings]
            entries = (left[..., :readings] @ part.reading)[:, rows, columns]
            places = (part.firsts[:, None] + columns) * width + rows - columns
            self._band.view(-1).scatter_add_(0, places.flatten(), entries.flatten())
            self._border.index_add_(0, part.units().flatten(), left[..., readings:].flatten(0, 1))

    def factor(self, damping: Tensor, is_held: Tensor) -> bool:
        """Whether it is positive definite with this added to its diagonal. Held unknowns stay."""
        band, count = self._band.clone(), len(self._band)
        band[:, 0] += damping[:count] + _ROUNDING * band[:, 0].abs()
        if is_held[:count].any():
            held = torch.nn.functional.pad(is_held[:count], (0, band.shape[1] - 1)).unfold(
                0, band.shape[1], 1
            )
            band[held | held[:, :1]] = 0
            band[is_held[:count], 0] = 1
        try:
            self._factor = scipy.linalg.cholesky_banded(
                band.numpy().T, lower=True, check_finite=False
            )
        except np.linalg.LinAlgError:
            return False
        self._is_free = ~is_held
        # How the line follows each shared unknown. The curvature along that is summed site by site,
        # since the usual difference of two large matrices would lose it to rounding.
        self._following = following = -self._along(self._border)
        self.reduced = torch.diag(damping[count:]) + following.T @ (
            damping[:count, None] * following
        )
        eye = torch.eye(following.shape[1], dtype=band.dtype)
        for part in self._parts if len(eye) else ():
            moves = torch.cat(
                [part.reading @ following[part.units()], eye.expand(len(part.firsts), -1, -1)], 1
            )
            self.reduced += moves.flatten(0, 1).T @ (part.hessian @ moves).flatten(0, 1)
        free = self._is_free[count:]
        self._corner, failed = torch.linalg.cholesky_ex(
            self.reduced.where(free & free[:, None], eye)
        )
        return not failed

    def _along(self, sides: Tensor) -> Tensor:
        sides = sides * self._is_free[: len(sides), None]
        if not sides.shape[1]:
            return sides
        return torch.from_numpy(
            scipy.linalg.cho_solve_banded((self._factor, True), sides.numpy(), check_finite=False)
        )

    def solve(self, side: Tensor) -> Tensor:
        line, shared = side[:, None].tensor_split([len(self._band)])
        shared = torch.cholesky_solve(
            (shared + self._following.T @ line) * self._is_free[len(line) :, None], self._corner
        )
        return torch.cat([self._along(line) + self._following @ shared, shared])[:, 0]
