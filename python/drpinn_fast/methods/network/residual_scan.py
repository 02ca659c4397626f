"""Event location: the first time at which a window's relative residual |r(t)| passes the goal.

It scans a grid within the trained span and beyond it, and zooms in on the crossing. A pulse
between two times of the grid is missed, unless a check has named it as a suspect.
"""

import math

import torch
from torch import Tensor

from drpinn_fast.methods.network.fit import Fit
from drpinn_fast.problems.calling import EvaluationError

_PLAUSIBLE = 3e-2  # a relative residual under this may be mere extrapolation error
_TRAINED, _AHEAD = 1024, 512  # times scanned
INSET = 1e-7  # from a window's ends, relatively, since the right-hand side may jump exactly there
_ZOOMS, _ZOOMED = 4, 128  # times, which place a crossing to twelve digits
_JUST_BEFORE = 0.1  # of the way back from `reach`, a fading network is still this share as wrong
_PEAK = 5  # times the median error
_ENDS_AT = 0.5  # of the goal, so that the next window starts inside it
# Where the set has an interior the error is zero, and a window ends while it nearly still is: at
# this many times its median, or this share of the goal.
_OVER_MEDIAN, _NEARLY_ZERO = 10, 1e-4
# Training's own residual shows a drift towards the edge once it passes both of these.
_SHARE_OF_MARGIN, _GOALS = 1 / 20, 100
# At a kink the error rises to the goal within this share of the span, or of goal times γ.
_SUDDEN, _SUDDEN_GAMMAS = 1e-4, 10
_SMOOTH = 3e-3  # of the span; mere extrapolation can rise as fast as that


class ResidualScan:
    """Times count from the window's start. It also looks at the `suspects`, which do not.

    The network meets the goal up to `end`, and is roughly right up to `reach`, where it either
    fades or `meets_kink`. If it was trained across a kink, its error has a `peak` there.
    """

    def __init__(
        self,
        fit: Fit,
        trained_until: float,
        goal: float,
        suspects: Tensor,
        known_end: float,
        *,
        expects_kinks: bool,
    ) -> None:
        self._fit, self._trained_until, scales = fit, trained_until, fit.trial.scales
        self.length = length = scales.length
        extra = suspects - scales.start
        extra = extra[(extra > 0) & (extra < length)]
        grids = _grid(0, trained_until, _TRAINED), _grid(trained_until, length, _AHEAD)
        times = torch.cat([*grids, extra]).sort().values
        self._times = times = times.clamp(INSET * trained_until, length * (1 - INSET / 100))
        self._speed = fit.trial.speed.double()
        errors = self._errors(times, update_speed=True)
        bad = _first(errors > goal)
        self.fits_as_trained = bad >= _TRAINED - 1 + int((extra < trained_until).sum())
        as_trained = self._errors(times, as_trained=True)
        far = _first((as_trained if expects_kinks else errors) > _PLAUSIBLE)
        plausible = times[max(0, far - 1)].item()
        self.reach = length if far == len(times) else max(trained_until, plausible)
        before = torch.searchsorted(times, self.reach - _JUST_BEFORE * (self.reach - trained_until))
        nearly = (as_trained if expects_kinks else errors)[max(0, int(before) - 1)].item()
        self.meets_kink = nearly < _JUST_BEFORE * _PLAUSIBLE
        fitted = as_trained[times <= trained_until]
        has_peak = fitted.max() > _PEAK * fitted.median()
        self.peak = times[fitted.argmax()].item() if has_peak else None

        level = _ENDS_AT * goal
        if not expects_kinks and bad:
            median = errors[:bad].median().item()
            level = min(level, max(_OVER_MEDIAN * median, _NEARLY_ZERO * goal))
        last = bad - _first(errors[:bad].flip(0) <= level)
        self.end, self.ends_at_kink = 0.0, False
        # Drifting out of a set uses up the margin first, and more training mends it.
        drift = max(_SHARE_OF_MARGIN * fit.residual.margin, _GOALS * goal)
        self.drifts = bool(last and as_trained[last - 1] > drift)
        if bad == len(times) and (trained_until == length or last == bad):
            self.end = length
        elif last:
            self.end = self._crossing(last, level)
            rise = self._crossing(bad, goal) - self.end if bad < len(times) else math.inf
            ramp = min(_SUDDEN_GAMMAS * goal * scales.gamma, _SMOOTH * trained_until)
            sudden = rise <= max(_SUDDEN * trained_until, ramp * expects_kinks)
            # More training moves the end of a drift, and not a kink.
            self.drifts &= abs(self.end - known_end) > _SUDDEN * trained_until
            self.ends_at_kink = sudden and not self.drifts
            if self.ends_at_kink and expects_kinks:
                # Past a kink the error grows in a straight line, which leads back to the kink.
                self.end -= rise

    def _errors(
        self, times: Tensor, *, update_speed: bool = False, as_trained: bool = False
    ) -> Tensor:
        """The relative residual, infinite from where the right-hand side fails."""
        fit, errors, usable = self._fit, torch.full_like(times, math.inf), len(times)
        while usable:
            try:
                points = (fit.trial.scales.start + times[:usable, None]).to(fit.trial.dtype)
                state, rate, residual = fit.inspect(points, as_trained=as_trained)
                break
            except EvaluationError as error:
                usable = min(error.row, usable - 1)
        else:
            return errors

        def relative(speed: Tensor) -> Tensor:
            span = self._trained_until
            weigh = fit.trial.weighing(fit.residual, points, state, rate, speed, span)
            return weigh(residual).norm(dim=-1)

        if update_speed:  # by the velocities that were trained and are nearly admissible
            trained = rate.abs() * (times[:usable, None] <= self._trained_until)
            if fit.trial.scales.stiff:
                near = relative(self._speed.maximum(trained.amax(0))) <= _PLAUSIBLE
            else:
                near = residual.norm(dim=-1) <= _PLAUSIBLE * rate.norm(dim=-1)
            self._speed = self._speed.maximum((trained * near.cumprod(0)[:, None]).amax(0))
        errors[:usable] = relative(self._speed)
        return errors

    def _crossing(self, index: int, level: float) -> float:
        """Where the error passes `level`, which it does just before the time at `index`."""
        times = self._times
        for _ in range(_ZOOMS):
            times = _grid(times[index - 1].item(), times[index].item(), _ZOOMED)
            index = min(max(1, _first(self._errors(times) > level)), len(times) - 1)
        return times[index].item()


def _grid(first: float, last: float, count: int) -> Tensor:
    return torch.linspace(first, last, count, dtype=torch.float64)


def _first(flags: Tensor) -> int:
    """The index of the first true flag, or their number if there is none."""
    return int((~flags).cumprod(0).sum())
