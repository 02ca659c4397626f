"""What `minimize` returns."""

import enum
from typing import Any, NamedTuple

from drpinn_fast.ops.programs import layout


class Outcome(enum.IntEnum):
    """How a programme of `minimize` has ended.

    - `SOLVED`: the optimality conditions were checked on the data as given.
    - `EMPTY`: no point meets the constraints, and a certificate of that was checked.
    - `UNBOUNDED`: the cost falls without end along a direction that was checked.
    - `INVALID`: a number is NaN or infinite where it must not be, Q is indefinite, or a weight is
      negative.
    - `INACCURATE`: none of those could be shown.

    Examples:
        >>> import drpinn_fast as dr
        >>> best = dr.minimize(dr.Box(0, float("inf")), [-1.0], on_failure="nan")
        >>> dr.Outcome(best.status.item()).name
        'UNBOUNDED'
    """

    SOLVED = layout.SOLVED
    EMPTY = layout.EMPTY
    UNBOUNDED = layout.UNBOUNDED
    INVALID = layout.INVALID
    INACCURATE = layout.INACCURATE


class Optimum(NamedTuple):
    """The answers to a batch of programmes. All but the status are differentiable.

    Attributes:
        point: the best y, (..., d).
        value: its cost, (...), with that of the soft constraints and without a barrier's.
        multipliers: a tensor λ for each part of the set, in the order written, and then for each
            `Soft`. With M the part's matrix, or else the identity, Q y + p + Σ M'λ = 0.
        status: an integer `Outcome` for each programme, (...).

    Examples:
        >>> import drpinn_fast as dr
        >>> best = dr.minimize(dr.Box(0, 2), [-3.0, 1.0])
        >>> best.value.item(), best.multipliers[0].tolist()
        (-6.0, [3.0, -1.0])
    """

    point: Any
    value: Any
    multipliers: tuple[Any, ...]
    status: Any
