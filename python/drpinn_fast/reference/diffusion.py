"""Adaptive second-order backward differences in time, for a parabolic inclusion on a grid."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from drpinn_fast.problems.calling import EvaluationError, linearized
from drpinn_fast.reference.grids import Grid
from drpinn_fast.reference.selection import Selection, SteppingError

_FIRST_STEP = 1e-5  # of the horizon
_SHORTEST = 1e-13  # step, of the horizon
_MOST_GROWTH = 2.0  # of one step over the last; the formula is stable up to 1 + √2
_NEWTON_STEPS = 30  # a front moves by about a cell in each
_NEWTON_SHARE = 0.02  # of a step's allowed error
_SHARP = 1e-12  # γ where a switch repels, of its usual value
_MOST_STEPS = 20_000


class TooMuchWorkError(SteppingError):
    """The grid is too fine for the steps that the problem needs."""


class Diffusion:
    """A step errs by at most `tolerance` of the root mean square, and is at most `longest`."""

    def __init__(self, selection: Selection, grid: Grid, tolerance: float, longest: float) -> None:
        self.selection, self.problem, self.grid = selection, selection.problem, grid
        self.tolerance, self.longest = max(tolerance, 16 * selection.eps), longest
        u0 = self.problem.initial_values(grid.nodes.to(selection.dtype)).double()
        self.times, self.frames, self.size = [0.0], [u0], _rms(u0)

    def run(self, knots: Sequence[float], most_values: float, least_size: float) -> None:
        """Steps up to the horizon, landing on each knot. A size under `least_size` is nothing."""
        horizon, nodes = self.problem.horizon, self.grid.nodes
        self.selection.gauge_at(self._points(horizon / 2, nodes), self.frames[0])
        self.size, step = max(self.size, least_size), _FIRST_STEP * horizon
        for knot in (*knots, horizon):
            while (left := knot - self.times[-1]) > _SHORTEST * horizon:
                # Equal steps up to the knot, since a very short one would hold back the next.
                step = left / math.ceil(left / min(step, self.longest) - 1e-9)
                step *= self._attempt(step)
                if step < _SHORTEST * horizon:
                    raise SteppingError(
                        f"no admissible step was found at t = {self.times[-1]:.6g}, where the "
                        "solution may blow up or end"
                    )
                if len(self.times) > min(_MOST_STEPS, most_values / len(nodes)):
                    raise TooMuchWorkError(f"the steps became too many at t = {self.times[-1]:.6g}")

    def _attempt(self, step: float) -> float:
        """Takes the step if it is accurate. Returns the factor for the next one's length."""
        time, frames = self.times[-1] + step, self.frames
        predicted = _extrapolated(self.times[-3:], frames[-3:], time)
        ratio = step / (self.times[-1] - self.times[-2]) if len(frames) > 1 else 0.0
        weight = (1 + 2 * ratio) / (1 + ratio)
        base = frames[-1] + ratio**2 / (1 + 2 * ratio) * (frames[-1] - frames[-2:][0])
        try:
            u = self._solve(time, step / weight, base, predicted)
        except EvaluationError:
            # The prediction may have strayed; the error is real if the shortest step meets it too.
            if step < 16 * _SHORTEST * self.problem.horizon:
                raise
            u = None
        if u is None:
            return 0.25
        size = max(self.size, _rms(u))
        # The formula's error is 2/11 of its distance from the parabola through the last three.
        excess = 2 / 11 * _rms(u - predicted) / (self.tolerance * size) if size else 0.0
        if len(frames) < 3 and not self.size:
            excess = 0.0  # a start from zero has no size to be measured by
        if excess <= 2:
            self.times.append(time)
            self.frames.append(u)
            self.size = size
        return min(_MOST_GROWTH, max(0.2, 0.85 / max(excess, 1e-9) ** (1 / 3)))

    def _solve(self, time: float, step: float, base: Tensor, u: Tensor) -> Tensor | None:
        """Newton's method on (u - base) / step - diffusivity Δu ∈ reaction(u)."""
        grid, selection, diffusivity = self.grid, self.selection, self.problem.diffusivity
        # The data may jump at the step's end.
        time -= 2 * selection.eps * time + 1e-9 * step
        points, edge = (self._points(time, x) for x in (grid.nodes, grid.crossings))
        edge = edge.to(selection.dtype)
        given = self.problem.boundary_values(edge[:, :1], edge[:, 1:]).double()
        known = base / step + diffusivity * torch.from_numpy(grid.coupling @ given.numpy())
        wanted, gamma = selection.wanted(points), torch.full_like(u, step)
        for iteration in range(_NEWTON_STEPS):
            rate = u / step + diffusivity * torch.from_numpy(grid.stiffness @ u.numpy()) - known
            residual, slopes = linearized(selection, [rate, u], points, wanted, gamma)
            by_rate, by_state = (slope[..., 0] for slope in slopes)
            # Newton's method would hold a node on a switch that in truth pushes it away.
            repels = (by_rate < 0.5) & (by_state * step < -1e-3) & (gamma == step)
            if selection.jumps and repels.any():
                gamma = torch.where(repels, _SHARP * step, gamma)
                continue
            by_rate = by_rate.clamp(min=selection.pull / 2)
            # Growth beyond this is left to the iteration, which then asks for a shorter step.
            shift = (1 / step + by_state / by_rate).clamp(min=0.5 / step)
            sides = residual / by_rate
            allowed = _NEWTON_SHARE * self.tolerance * max(self.size, _rms(u))
            allowed += 16 * selection.eps * _rms(known) * step
            if iteration and _rms(sides / shift) <= allowed:  # which bounds the update
                return u
            update = grid.solve(shift / diffusivity, sides / diffusivity)
            u = u - update
            if not u.isfinite().all():
                return None
            if iteration and not selection.jumps and _rms(update) <= allowed:
                return u
        return None

    @staticmethod
    def _points(time: float, x: Tensor) -> Tensor:
        return torch.cat([x.new_full((len(x), 1), time), x], 1)


def _extrapolated(times: list[float], frames: list[Tensor], time: float) -> Tensor:
    result = torch.zeros_like(frames[0])
    for own, frame in zip(times, frames, strict=True):
        weight = math.prod((time - other) / (own - other) for other in times if other != own)
        result.add_(frame, alpha=weight)
    return result


def _rms(values: Tensor) -> float:
    return values.norm().item() / math.sqrt(values.numel())
