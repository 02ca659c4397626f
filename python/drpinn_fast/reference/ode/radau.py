"""Radau IIA collocation with three stages: in each step a cubic meets x' ∈ F(t, x) at three times.

One call of a right-hand side costs about as much for a thousand times as for one, so Newton's
method takes many steps at once, and not one by one as in SciPy. Their lengths are given.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from drpinn_fast.numerics.banded import recurrence
from drpinn_fast.problems.calling import linearized
from drpinn_fast.problems.context import solver_torch
from drpinn_fast.reference.selection import Selection

_STAGES = [(4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1.0]
_CHECKS = [0.0, 0.4]  # where a step's defect is measured: it is largest far from the stages
_GAMMA = 0.27  # of a step: the inverse of the real eigenvalue of the method's matrix
_MOST_GROWTH = 2.0  # h Re λ, up to which the method's growth is within 1% of the true one
_PINNED = 1e-6  # a mode that answers less than this to its rate is held by a switch
with solver_torch():  # the import may come under any of the caller's settings
    _POWERS = torch.arange(1.0, 4.0, dtype=torch.float64)
    STAGES, CHECKS = (_POWERS.new_tensor(fractions) for fractions in (_STAGES, _CHECKS))
    _FROM_STAGES = torch.linalg.inv(STAGES[:, None] ** _POWERS)


def _weights(fractions: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the weights, (..., 3), of the stages' increments in the cubic and in its slope."""
    lower = torch.stack([torch.ones_like(fractions), fractions, fractions * fractions], -1)
    return (lower * fractions[..., None]) @ _FROM_STAGES, (lower * _POWERS) @ _FROM_STAGES


class Path(NamedTuple):
    """A continuous piecewise cubic from `first`, through `stages` (N, 3, d) in each step."""

    knots: Tensor  # (N + 1,)
    first: Tensor
    stages: Tensor

    def origins(self) -> Tensor:
        return torch.cat([self.first[None], self.stages[:-1, -1]])

    def head(self, steps: int) -> "Path":
        return Path(self.knots[: steps + 1], self.first, self.stages[:steps])

    def tail(self, steps: int) -> "Path":
        """Returns what is left after the first `steps`."""
        first = self.stages[steps - 1, -1] if steps else self.first
        return Path(self.knots[steps:], first, self.stages[steps:])

    def step_of(self, times: Tensor) -> Tensor:
        return torch.bucketize(times.contiguous(), self.knots[1:-1].contiguous(), right=True)

    def state_and_rate(self, times: Tensor) -> tuple[Tensor, Tensor]:
        step, origins, widths = self.step_of(times), self.origins(), self.knots.diff()
        cubics = torch.cat([origins[:, None], _FROM_STAGES @ (self.stages - origins[:, None])], 1)
        # Time runs along the last axis, where torch is quickest.
        x0, c1, c2, c3 = cubics.permute(1, 2, 0).contiguous().index_select(2, step)
        width = widths.index_select(0, step)
        s = (times - self.knots.index_select(0, step)) / width
        state = x0.addcmul(s, c1.addcmul(s, c2.addcmul(s, c3)))
        rate = c1.addcmul(s, c2.addcmul(s, c3, value=1.5), value=2) / width
        return state.T.contiguous(), rate.T.contiguous()

    def __call__(self, points: Tensor) -> Tensor:
        return self.state_and_rate(points[:, 0])[0]


def times_within(knots: Tensor, fractions: Tensor) -> Tensor:
    """Returns the times at these fractions of each of the N steps, (N, len(fractions))."""
    return knots[:-1, None] + knots.diff()[:, None] * fractions


def inadmissibility(selection: Selection, path: Path, times: Tensor) -> Tensor:
    """Returns how far the path's rate is from the set, at times within its steps."""
    state, rate = path.state_and_rate(times)
    widths = path.knots.diff().index_select(0, path.step_of(times))
    return selection(rate, state, times[:, None], rate, _GAMMA * widths[:, None]).abs()


class Linearization:
    """The collocation equations around a path. Each result has a row for each of its steps."""

    ROWS = len(_STAGES) + len(_CHECKS)  # evaluated in each step

    def __init__(self, selection: Selection, path: Path) -> None:
        fractions, origins = torch.cat([STAGES, CHECKS]), path.origins()[:, None]
        widths = path.knots.diff()[:, None, None]
        to_value, self._to_slope = _weights(fractions)
        increments = path.stages - origins
        state, rate = origins + to_value @ increments, self._to_slope @ increments / widths
        times = times_within(path.knots, fractions)
        points = selection.inside(times, path.knots[:-1, None], path.knots[1:, None]).view(-1, 1)
        wanted, gamma = selection.wanted(points), (_GAMMA * widths).expand(-1, self.ROWS, 1)
        variables = [rate.flatten(0, 1), state.flatten(0, 1)]
        residual, slopes = linearized(selection, variables, points, wanted, gamma.flatten(0, 1))
        by_rate, by_state = (slope.unflatten(0, (-1, self.ROWS)) for slope in slopes)
        # All in the units of the state.
        self._residual = widths * residual.view_as(state)
        self._by_rate, self._by_state = by_rate, widths[..., None] * by_state
        self.travel = (widths * (rate.abs() + wanted.view_as(rate).abs())).amax(1)
        self.misfit = self._residual.abs().amax(1)

    def update(self) -> Tensor:
        """Returns Newton's change of the stages, (N, 3, d). It is NaN from a singular step on."""
        count, dim = self.misfit.shape
        slope, by_rate = self._to_slope[:3], self._by_rate[:, :3]
        matrix = by_rate[:, :, :, None] * slope[:, None, :, None]
        for stage in range(3):
            matrix[:, stage, :, stage] += self._by_state[:, stage]
        by_origin = by_rate * slope.sum(1)[:, None, None]
        sides = torch.cat([-self._residual[:, :3, :, None], by_origin], -1).flatten(1, 2)
        solved = torch.linalg.solve_ex(matrix.reshape(count, 3 * dim, 3 * dim), sides).result
        own, carried = solved[..., :1], solved[..., 1:]
        # Each step starts where the last one ends, so the ends' changes follow a recurrence.
        ends = recurrence(carried[:, -dim:]).solve(own[:, -dim:].flatten(0, 1)).view(count, dim, 1)
        return (own + carried @ torch.cat([torch.zeros_like(ends[:1]), ends[:-1]])).view(-1, 3, dim)

    def defect(self, steps: int) -> Tensor:
        """Returns the error that each of the first steps commits, (steps, d).

        A stiff direction forgets its residual at once, so it counts only for the shift it causes.
        """
        matrix = self._by_rate[:steps, 3:] + self._by_state[:steps, 3:]
        shift = torch.linalg.solve_ex(matrix, self._residual[:steps, 3:, :, None]).result
        return shift[..., 0].abs().nan_to_num(math.inf).amax(1)

    def hides_growth(self, steps: int) -> Tensor:
        """Marks the steps that are so long that they damp a mode which in truth grows."""
        by_rate, by_state = self._by_rate[:steps, -1], self._by_state[:steps, -1]
        diagonal = by_state.diagonal(dim1=-2, dim2=-1)
        bound = (by_state.abs().sum(-1) - diagonal.abs() - diagonal).amax(-1)  # Gershgorin's
        hides = bound > _MOST_GROWTH
        if hides.any():
            factor = torch.linalg.solve_ex(by_rate[hides] + by_state[hides], by_rate[hides]).result
            inverse = torch.linalg.eigvals(factor.nan_to_num(0, 0, 0))  # 1 / (1 - h λ)
            growth = 1 - (1 / inverse).real
            hides[hides.clone()] = ((growth > _MOST_GROWTH) & (inverse.abs() > _PINNED)).any(-1)
        return hides
