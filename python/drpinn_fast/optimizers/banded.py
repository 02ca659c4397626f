"""Least squares whose Jacobian is dense in small blocks, and whose normal matrix is banded."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

_CHUNK = 2**21  # entries of the blocks' normal matrices that are formed at once
_LEAST_DAMPING, _DAMPING_UP = 1e-15, 100  # of the diagonal; it rises until rounding lets it factor


class Blocks(NamedTuple):
    """Block c has the `slopes` (C, rows, k) in the unknowns `firsts[c] + offsets`."""

    slopes: Tensor
    firsts: Tensor


class Banded:
    """`dampers` are rows that ask for no change. `ridge` damps each unknown further, as a share of
    the median diagonal entry."""

    def __init__(
        self,
        parts: Sequence[Blocks],
        offsets: Tensor,
        ridge: Tensor,
        dampers: Sequence[Blocks] = (),
    ) -> None:
        self._parts, self._offsets, self._count = parts, offsets, len(ridge)
        height = int(offsets.max()) + 1
        rows, columns = (offsets[:, None] >= offsets).nonzero(as_tuple=True)
        lower = rows * len(offsets) + columns
        places = offsets[columns] * (height - 1) + offsets[rows]
        band, size = ridge.new_zeros(len(ridge), height), max(1, _CHUNK // len(offsets) ** 2)
        for part in (*parts, *dampers):
            for slopes, firsts in zip(
                part.slopes.split(size), part.firsts.split(size), strict=True
            ):
                entries = (slopes.mT @ slopes).flatten(1).index_select(1, lower)
                band.view(-1).scatter_add_(
                    0, (firsts[:, None] * height + places).flatten(), entries.flatten()
                )
        diagonal, damping = band[:, 0].clone(), _LEAST_DAMPING
        typical = diagonal[diagonal > 0].median().nan_to_num(1.0)
        diagonal = diagonal.where(diagonal > 0, typical) + ridge * typical
        while True:
            band[:, 0] = diagonal * (1 + damping)
            try:
                self._factor = scipy.linalg.cholesky_banded(
                    band.numpy().T, lower=True, check_finite=False
                )
                return
            except np.linalg.LinAlgError:
                if (damping := damping * _DAMPING_UP) > 1:
                    raise

    def solve(self, sides: Sequence[Tensor]) -> Tensor:
        """The unknowns, (count, k), that come nearest each part's (C, rows, k)."""
        total = sides[0].new_zeros(self._count, sides[0].shape[-1])
        for (slopes, firsts), side in zip(self._parts, sides, strict=True):
            places = (firsts[:, None] + self._offsets).flatten()
            total.index_add_(0, places, (side.mT @ slopes).mT.flatten(0, 1))
        found = scipy.linalg.cho_solve_banded(
            (self._factor, True), total.numpy(), check_finite=False
        )
        return torch.from_numpy(np.ascontiguousarray(found))
