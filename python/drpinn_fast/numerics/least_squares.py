"""Linear least squares by the normal equations JᵀJ x = Jᵀb, for a J made of small dense blocks.

JᵀJ is then banded. It has the square of J's condition, which a QR factorisation would avoid.
"""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from drpinn_fast.numerics.banded import Banded
from drpinn_fast.numerics.damping import DampingRule

_CHUNK = 2**21  # entries of the blocks' normal matrices that are formed at once
_AGAINST_ROUNDING = DampingRule(down=1, up=100, least=1e-15, most=0.1)  # of the diagonal


class Blocks(NamedTuple):
    """Block c has the `slopes` (C, rows, k) in the unknowns `firsts[c] + offsets`."""

    slopes: Tensor
    firsts: Tensor


class BlockLeastSquares:
    """`ridge` damps each unknown, as a share of the median diagonal entry of JᵀJ."""

    def __init__(self, offsets: Tensor, ridge: Tensor) -> None:
        self._offsets, self._ridge, self._normal = offsets, ridge, Banded(is_symmetric=True)

    def update(self, parts: Sequence[Blocks], dampers: Sequence[Blocks] = ()) -> None:
        """`dampers` are further rows of J, whose side is zero."""
        self._parts, offsets, ridge = parts, self._offsets, self._ridge
        height = int(offsets.max()) + 1
        rows, columns = (offsets[:, None] >= offsets).nonzero(as_tuple=True)
        lower = rows * len(offsets) + columns
        places = offsets[columns] * (height - 1) + offsets[rows]
        band, size = ridge.new_zeros(len(ridge), height), max(1, _CHUNK // len(offsets) ** 2)
        for part in (*parts, *dampers):
            for slopes, firsts in zip(*(whole.split(size) for whole in part), strict=True):
                entries = (slopes.mT @ slopes).flatten(1).index_select(1, lower)
                targets = firsts[:, None] * height + places
                band.view(-1).scatter_add_(0, targets.flatten(), entries.flatten())
        diagonal = band[:, 0]
        typical = diagonal[diagonal > 0].median().nan_to_num(1.0)
        self._diagonal = diagonal.where(diagonal != 0, typical) + ridge * typical
        diagonal.zero_()  # `factor` adds it, with its damping
        self._normal.update(band)

    def factor(self) -> bool:
        """Adds the least damping that rounding needs. It fails only if J is not finite."""
        rule, normal = _AGAINST_ROUNDING, self._normal
        return rule.search(rule.least, lambda share: normal.factor(self._diagonal * (1 + share)))[1]

    def solve(self, sides: Sequence[Tensor]) -> Tensor:
        """Returns the unknowns, (count, k), that come nearest each part's (C, rows, k)."""
        total = sides[0].new_zeros(len(self._ridge), sides[0].shape[-1])
        for (slopes, firsts), side in zip(self._parts, sides, strict=True):
            places = (firsts[:, None] + self._offsets).flatten()
            total.index_add_(0, places, (side.mT @ slopes).mT.flatten(0, 1))
        return self._normal.solve(total).contiguous()
