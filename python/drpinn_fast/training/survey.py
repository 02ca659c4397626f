"""How far a window's network is right, within the times it was trained on and beyond them."""

import math

import torch
from torch import Tensor

from drpinn_fast.problems.calling import EvaluationError
from drpinn_fast.training.fit import Fit

_PLAUSIBLE = 3e-2  # a relative residual under this may be mere extrapolation error
_TRAINED, _AHEAD = 1024, 512  # times surveyed


class Survey:
    """Times count from the window's start.

    The network meets the goal up to `end`, and is roughly right up to `reach`.
    """

    def __init__(self, fit: Fit, front: float, goal: float, expects_kinks: bool) -> None:
        self._fit, self._front = fit, front
        length = fit.trial.scales.length
        times = torch.cat([_grid(0, front, _TRAINED), _grid(front, length, _AHEAD)])
        # A right-hand side may jump exactly where the window starts or ends.
        self._times = times = times.clamp(1e-7 * front, length * (1 - 1e-9))
        self._speed = fit.trial.speed.double()
        errors = self._errors(times, update_speed=True)
        bad = _first(errors > goal)
        self.fits_to_front = bad >= _TRAINED - 1
        as_trained = self._errors(times, as_trained=True)
        far = _first((as_trained if expects_kinks else errors) > _PLAUSIBLE)
        self.reach = length if far == len(times) else max(front, times[max(0, far - 1)].item())

        # End a little inside the goal, so that the next window starts inside it. Where the set has
        # an interior the error is zero, and the window ends while it still is.
        level = goal / 2
        if not expects_kinks and bad:
            level = min(level, max(10 * errors[:bad].median().item(), 1e-4 * goal))
        last = bad - _first(errors[:bad].flip(0) <= level)
        self.end, self.ends_at_kink = 0.0, False
        # Drifting out of a set uses up the margin first, and more training mends it.
        self.drifts = bool(
            last and as_trained[last - 1] > max(fit.residual.margin / 20, 100 * goal)
        )
        if bad == len(times) and (front == length or last == bad):
            self.end = length
        elif last:
            self.end = self._crossing(last, level)
            rise = self._crossing(bad, goal) - self.end if bad < len(times) else math.inf
            sudden = rise <= max(1e-4 * front, 10 * goal * fit.trial.scales.gamma)
            self.ends_at_kink = sudden and not self.drifts
            if self.ends_at_kink and expects_kinks:
                # Past a kink the error grows in a straight line, which leads back to the kink.
                self.end -= rise

    def _errors(
        self, times: Tensor, update_speed: bool = False, as_trained: bool = False
    ) -> Tensor:
        """The relative residual, infinite from where the right-hand side fails."""
        errors, usable = torch.full_like(times, math.inf), len(times)
        while usable:
            points = self._fit.trial.scales.start + times[:usable, None]
            try:
                _, rate, residual = self._fit.inspect(points, as_trained=as_trained)
            except EvaluationError as error:
                usable = min(error.row, usable - 1)
                continue
            if update_speed:  # by the velocities that were trained and are nearly admissible
                near = (residual.norm(dim=-1) <= _PLAUSIBLE * rate.norm(dim=-1)).cumprod(0)
                trusted = near * (times[:usable] <= self._front)
                self._speed = self._speed.maximum((rate.abs() * trusted[:, None]).amax(0))
            errors[:usable] = (residual / self._speed).norm(dim=-1)
            break
        return errors

    def _crossing(self, index: int, level: float) -> float:
        """Where the error passes `level`, which it does just before the time at `index`."""
        times = self._times
        for _ in range(4):
            times = _grid(times[index - 1].item(), times[index].item(), 128)
            index = min(max(1, _first(self._errors(times) > level)), len(times) - 1)
        return times[index].item()


def _grid(first: float, last: float, count: int) -> Tensor:
    return torch.linspace(first, last, count, dtype=torch.float64)


def _first(flags: Tensor) -> int:
    """The index of the first true flag, or their number if there is none."""
    return int((~flags).cumprod(0).sum())
