"""Newton's method for F(x) = 0, which iterates x ← x − J⁻¹F(x).

If `evaluate` leaves the Jacobian J as it was, this is the chord method. The steps are whole ones,
so a start that is far off needs a line search or damping first.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor


class Iterate(NamedTuple):
    x: Tensor
    error: float  # how far x is from a root, in the caller's norm
    residual: Any  # F(x), with whatever else the caller needs for a step


class Newton(NamedTuple):
    """A step that leaves more than the share `contraction` of the error is too slow."""

    tolerance: float
    most_steps: int
    contraction: float = math.inf

    def solve(
        self,
        now: Iterate,
        evaluate: Callable[[Tensor], Iterate],
        step_for: Callable[[Any], Tensor | None],
        *,
        renew: Callable[[Tensor], None] | None = None,
        is_last: Callable[[int, Iterate, Tensor], bool] | None = None,
    ) -> Iterate:
        """Iterates from `now`, and has found a root if the result's error is within the tolerance.

        `step_for` gives J⁻¹F for a residual, or None if it cannot. After a slow step `renew` takes
        a new Jacobian; without it, the iteration ends. `is_last` gets a step's number, its start
        and the step, and may say that it ends at the root, which saves an evaluation.
        """
        for number in range(self.most_steps):
            if now.error <= self.tolerance:
                break
            if (step := step_for(now.residual)) is None or not math.isfinite(step.sum()):
                break
            if is_last and is_last(number, now, step):
                return Iterate(now.x - step, 0.0, None)
            before, now = now, evaluate(now.x - step)
            if not math.isfinite(now.error):
                return before
            if now.error > max(self.tolerance, self.contraction * before.error):
                if renew is None:
                    break
                renew(now.x)
        return now
