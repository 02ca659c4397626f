"""Armijo's backtracking line search, which shortens a step s until f(x + αs) ≤ f(x) − α · gain.

Trial points are projected onto their bounds. The search never lengthens a step.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from drpinn_fast.numerics.newton import Iterate


class Backtracking(NamedTuple):
    """α is `first`, and then shrinks by a factor after each of the `tries`."""

    tries: int
    shrink: float = 0.5
    first: float = 1.0
    gain: float = 0.0

    def run(
        self,
        x: Tensor,
        loss: float,
        step: Tensor,
        evaluate: Callable[[Tensor], Iterate],
        bounds: Sequence[Tensor] = (),
        correct: Callable[[Tensor, Any], Tensor] | None = None,
    ) -> tuple[float, Iterate | None]:
        """Returns α and the first point that passes, or 0 and None. An iterate's error is its f.

        If the first trial fails, `correct` gives a second-order correction from its move and its
        residual, and the search goes on along the parabola through the corrected point.
        """
        share, bend = self.first, x.new_zeros(())
        for number in range(self.tries):
            point = x + share * step + share**2 * bend
            trial = evaluate(point.clamp(*bounds) if bounds else point)
            if math.isfinite(trial.error) and trial.error <= loss - share * self.gain:
                return share, trial
            if correct and number == 0 and math.isfinite(trial.error):
                bend = correct(trial.x - x, trial.residual) / share**2
            else:
                share *= self.shrink
        return 0.0, None
