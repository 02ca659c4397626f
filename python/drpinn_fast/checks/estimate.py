"""An a posteriori estimate of the error, |u - ũ| / |ũ|, against a classical solution ũ.

That one starts from the true initial values, chooses its own points and scales, and reads only
values of the data. Where the set leaves a choice, it takes the rate nearest the network's.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from drpinn_fast.checks.simulation import simulate_error
from drpinn_fast.models.pieces import Pieces
from drpinn_fast.problems import Problem, SpatialProblem
from drpinn_fast.reference.refining import SOLVERS, references
from drpinn_fast.reference.selection import SteppingError

# The reference is refined until it is surely within a third of the error, or the error is far
# under the limit. An estimate is then within a factor of 1.5 wherever it matters.
_SHARE_OF_ERROR, _SHARE_OF_LIMIT = 1 / 3, 0.1
_COARSEST = 1e-3  # however lax the limit


class Estimate(NamedTuple):
    error: float  # in the report's measure
    time: float  # where it is largest
    gap: float  # the largest Euclidean distance
    sizes: list[float]  # of the coordinates, against which the error is measured
    interval: tuple[float, float] | None = None  # if it is simulated
    state: Callable[[Tensor], Tensor] | None = None  # the classical solution, if it is not


@torch.no_grad()
def estimate_error(problem: Problem, pieces: Pieces, limit: float) -> Estimate:
    """Raises a SteppingError or an EvaluationError if there is no sound estimate."""
    if isinstance(problem, SpatialProblem) and problem.classical_solver == "simulation":
        found = simulate_error(problem, pieces)
        # No less than half of the most, so that a converged solution is within twice the limit.
        error, gap = max(found.likely, found.high / 2), found.high * found.sizes.norm().item()
        return Estimate(error, found.time, gap, found.sizes.tolist(), (found.low, found.high))

    def warm_start(points: Tensor) -> tuple[Tensor, Tensor]:
        state, rate = pieces.state_and_rate(points.to(pieces.dtype))
        return state.double(), rate.double()

    allowance = SOLVERS[problem.classical_solver].allowance
    enough = min(_SHARE_OF_LIMIT * limit, _COARSEST) * allowance
    joins = [*pieces.joins, *pieces.trials[0].kinks]
    for reference in references(problem, pieces.dtype, min(limit, _COARSEST), warm_start, joins):
        distance = reference.distance_to(lambda points: pieces(points.to(pieces.dtype)).double())
        if reference.uncertainty <= max(_SHARE_OF_ERROR * distance.relative, enough):
            error = distance.relative
            break
    else:
        # The finest is still unsure, but it may be sure enough of the verdict.
        error = distance.relative + reference.uncertainty / 2
        if distance.relative + reference.uncertainty > limit:
            raise SteppingError(
                f"the finest classical solutions still differ by {reference.uncertainty:.1e}"
            )
    sizes = reference.sizes.tolist()
    return Estimate(error, distance.time, distance.absolute, sizes, state=reference.state)
