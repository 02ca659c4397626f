"""Constraints that may be violated, at a price."""

from torch import Tensor

from drpinn_fast.ops.programs import layout
from drpinn_fast.ops.programs.layout import Block
from drpinn_fast.sets.base import ConvexSet
from drpinn_fast.sets.matrices import real
from drpinn_fast.sets.values import Values, as_tensor


class Soft:
    """For `minimize`: each row or bound of S may be violated, and costs weight · violation**power.

    Args:
        S: a `Polyhedron`, `Affine`, `Preimage` or `Box`.
        weight: a number, (..., 1), or (..., m) for one a row. It is at least 0, and may be learned.
        power: 1 or 2. At 1 the constraint holds exactly once the weight passes its multiplier.
            Default: 1.

    Examples:
        >>> import drpinn_fast as dr
        >>> cap = dr.Soft(dr.Polyhedron([[1.0]], [1.0]), weight=0.5)
        >>> dr.minimize(dr.Box(-9, 9), [-3.0], [[1.0]], soft=[cap]).point.tolist()
        [2.5]
    """

    def __init__(self, S: ConvexSet, weight: Values, power: int = 1) -> None:
        if not isinstance(S, ConvexSet) or not S._structure.constrains or S._structure.rounds:
            raise TypeError(f"Soft takes rows or a box, got {type(S).__name__}")
        if power not in (1, 2):
            raise ValueError(f"power must be 1 or 2, got {power!r}")
        self.S, self.weight, self.power = S, as_tensor(weight, "weight"), power

    def _softened(self, block: Block, like: Tensor, is_smoothed: bool) -> list[Block]:
        """The block with its price. A smoothed hinge has a barrier of its own for each side."""
        matrix, law, lower, upper, _ = block
        weight = real(self.weight, like)
        if weight.ndim and weight.shape[-1] not in (1, matrix.height):
            raise ValueError(
                f"weight must be a number, or have shape (..., 1) or (..., {matrix.height}), got "
                f"{tuple(weight.shape)}; for one value a point, pass weight[..., None]"
            )
        weight = weight.expand(*weight.shape[:-1], matrix.height) if weight.ndim else weight
        lower = upper if law == layout.EQUAL else lower
        if self.power == 2:
            return [Block(matrix, layout.SPRING, lower, upper, weight)]
        is_split = is_smoothed and lower is not None
        sides = [(lower, None), (None, upper)] if is_split else [(lower, upper)]
        return [Block(matrix, layout.HINGE, *limits, weight) for limits in sides]

    def __repr__(self) -> str:
        return f"Soft({self.S!r}, weight=<tensor {tuple(self.weight.shape)}>, power={self.power})"
