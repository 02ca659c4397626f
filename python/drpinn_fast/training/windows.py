"""Training an initial-value problem window by window, with a window ending at each kink.

A window is trained up to its `front`. A smooth network carries its branch of the solution on past
the front, so the time where its residual leaves zero is the next kink, found to high accuracy
without ever training across it.
"""

import itertools
import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.checks.report import Account
from drpinn_fast.checks.status import Status
from drpinn_fast.models.trial import Trial
from drpinn_fast.optimizers.steppers import specimen
from drpinn_fast.problems import Problem
from drpinn_fast.problems.calling import EvaluationError
from drpinn_fast.problems.scales import Scales
from drpinn_fast.training.fit import Fit
from drpinn_fast.training.recipe import Recipe
from drpinn_fast.training.residuals import GraphResidual
from drpinn_fast.training.survey import INSET, Survey

_FIRST_LENGTH = 4  # of the problem's time scales, over which one network is still accurate
_TAKES_REST = 0.8  # a window this near the end takes what is left, which would be a sliver
_WARY_FRONT = 1 / 4  # of the length, where a kink or a failure is likely
_GROWTH = 2  # of a front or a length that has been fitted whole
_ENDS = (INSET, 2e-3, 1 - 2e-3, 1 - INSET)  # a fit is worst there, and random points seldom are
_UNDER_GOAL = 30  # the worst residual is a few times the mean, and a window should do better
_RECENT, _PROGRESS = 6, 3  # a fit has stalled if so many steps gain less than this factor
_RECENT_IF_LINEAR = 3  # where only the output layer moves, and a good fit takes a few steps
# Resting on a switch is a local minimum of the graph residual, even where the solution crosses it.
_PICARD_STEPS = 2
_MOST_REVIEWS, _MOST_MISSES = 16, 4  # of one window
_ADVANCE = 0.8  # of the way to where the network is roughly right, since a kink may lie there
_KINK_AHEAD = 1.03  # an error that turns large this soon after the goal is passed suggests one
_BACK_OFF = 0.4  # of the part that failed, which is tried again
_NOT_WORTH_IT = 1.3  # unless it lengthens the window by less than this factor
_SHORT_OF_PEAK = 0.9  # a fit across a kink shows where it is only roughly
_MOST_SHRINKING = 32  # of a front at once, for the same reason
# If shorter windows do not help, the trouble is at the very start, and any share of the front that
# meets the goal is worth taking.
_USUAL_RETREATS, _LAST_RESORT = 2, 1e-2
_REMEMBERED = 6  # windows, whose longest sets the length after a kink
_SHORTEST = 1e-9  # window, relative to its time
_OVER_NOISE = 300  # a coordinate has a size once it moves by this many times its possible error


@dataclass
class _Window:
    """Times count from the window's start."""

    front: float
    losses: list[float] = field(default_factory=list)  # since the front last moved
    reviews: int = 0
    end: float = 0.0  # up to which `weights` meet the goal
    weights: dict[str, Tensor] | None = None
    has_failed: bool = False  # so the front now moves only as far as the network foresees
    retreats: int = 0  # to shorter windows from the same start
    misses: int = 0  # reviews in a row that found a small loss and a bad fit
    picard_steps: int = 0  # still to be taken


class Marching:
    """One attempt at the whole horizon. Its surveys also look at the times in `suspects`."""

    def __init__(
        self,
        problem: Problem,
        recipe: Recipe,
        scales: Scales,
        generator: torch.Generator,
        suspects: Tensor,
    ) -> None:
        assert recipe.goal
        self.problem, self.recipe, self.goal, self.suspects = problem, recipe, recipe.goal, suspects
        self.expects_kinks = isinstance(recipe.residual, GraphResidual)
        assert recipe.optimizer
        self._recent = _RECENT_IF_LINEAR if specimen(recipe.optimizer).outputs_only else _RECENT
        self.closed: list[Trial] = []
        self.done = self.stuck = False
        first = replace(scales, speed=[0.0] * problem.dim)
        self._open(first, _FIRST_LENGTH * scales.time, generator)

    @property
    def scales(self) -> Scales:
        return self.fit.trial.scales

    def _stop_after(self, start: float) -> float:
        """The next time at which a window has to end."""
        return next((time for time in self.problem.breaks if time > start), self.problem.horizon)

    def _shortest(self) -> float:
        return _SHORTEST * max(self.scales.start, self.scales.time)

    def _open(
        self, scales: Scales, length: float, generator: torch.Generator, *, wary: bool = False
    ) -> None:
        left = self._stop_after(scales.start) - scales.start
        scales = replace(scales, length=left if length > _TAKES_REST * left else length)
        scales = self.problem.window_scales(scales, self.recipe.dtype)
        self.fit = Fit(self.problem, self.recipe, scales, generator)
        self.window = _Window(scales.length * (_WARY_FRONT if self.expects_kinks or wary else 1))
        if wary and self.expects_kinks and not scales.stiff:
            self.window.picard_steps = _PICARD_STEPS

    def advance(self, step: int, planned: int, generator: torch.Generator) -> float:
        assert self.recipe.sampler is not None
        window = self.window
        draw = self.fit.draw(window.front, generator, step)
        self.fit.inclusion.holds_state = window.picard_steps > 0
        try:
            ends = draw.at(torch.tensor(_ENDS, dtype=torch.float64)[:, None])
            loss = self.fit.step(draw, torch.cat([self.recipe.sampler(draw), ends]))
        except EvaluationError:
            # The network may have strayed; the error is real if the shortest window meets it too.
            if window.front * _WARY_FRONT**2 < self._shortest():
                raise
            self._retreat(generator)
            return math.inf
        if window.picard_steps:
            window.picard_steps -= 1
            return loss
        window.losses.append(loss)
        recent, earlier = window.losses[-self._recent :], window.losses[: -self._recent]
        stalled = bool(earlier) and min(recent) > min(earlier) / _PROGRESS
        if loss <= (self.goal / _UNDER_GOAL) ** 2 or stalled:
            self._review(generator, stalled=stalled)
        return loss

    def _review(self, generator: torch.Generator, *, stalled: bool) -> None:
        window, length = self.window, self.scales.length
        window.losses, window.reviews = [], window.reviews + 1
        survey = Survey(
            self.fit,
            window.front,
            self.goal,
            self.suspects,
            expects_kinks=self.expects_kinks,
            may_drift=not window.has_failed,
        )
        enough = _LAST_RESORT if window.retreats >= _USUAL_RETREATS else 1 / _GROWTH
        if survey.end > max(window.end, enough * window.front):
            window.end, window.weights = survey.end, self.fit.weights()
        window.misses = 0 if survey.fits_to_front else window.misses + 1
        is_hopeless = not survey.fits_to_front and (stalled or window.misses >= _MOST_MISSES)
        is_near = survey.reach < _KINK_AHEAD * survey.end
        if window.end == length or (window.end == survey.end > 0 and survey.ends_at_kink):
            self._close(generator, at_kink=survey.ends_at_kink)
        elif is_hopeless or window.reviews >= _MOST_REVIEWS:
            self._retreat(generator, survey.peak)
        elif survey.fits_to_front and survey.drifts:
            window.front = min(length, _GROWTH * window.front)
        elif survey.fits_to_front and stalled and window.weights and not is_near:
            self._close(generator, at_kink=False)  # the network has no accuracy left for more
        elif survey.fits_to_front:
            ahead = window.front + _ADVANCE * (survey.reach - window.front)
            if not (survey.meets_kink or window.has_failed):
                ahead = max(ahead, min(length, _GROWTH * window.front))
            window.front = length if survey.reach == length else survey.end if is_near else ahead

    def _retreat(self, generator: torch.Generator, peak: float | None = None) -> None:
        window = self.window
        if window.weights is None:
            self.stuck = self.done = window.front < self._shortest()
            if self.stuck:
                return
            if peak is None:
                self._open(self.scales, window.front, generator, wary=True)
            else:
                front = min(
                    max(_SHORT_OF_PEAK * peak, window.front / _MOST_SHRINKING),
                    _ADVANCE * window.front,
                )
                self._open(self.scales, min(_GROWTH * front, window.front), generator, wary=True)
                self.window.front = front
            self.window.has_failed, self.window.retreats = peak is not None, window.retreats + 1
        elif window.front < _NOT_WORTH_IT * window.end or window.reviews >= _MOST_REVIEWS:
            self._close(generator, at_kink=False)
        else:
            self.fit.trial.network.load_state_dict(window.weights)
            failed, window.front = (
                window.front,
                window.end + _BACK_OFF * (window.front - window.end),
            )
            if peak is not None:
                window.front = max(window.end, min(_SHORT_OF_PEAK * peak, _ADVANCE * failed))
            window.losses, window.misses, window.has_failed = [], 0, True

    def _close(self, generator: torch.Generator, *, at_kink: bool) -> None:
        window, scales = self.window, self.scales
        assert window.weights is not None
        self.fit.trial.network.load_state_dict(window.weights)
        start, stop = scales.start + window.end, self._stop_after(scales.start)
        if at_stop := start >= stop * (1 - _SHORTEST):
            start = stop
        self.done = start == self.problem.horizon
        if self.done:
            return
        self.closed.append(self.fit.trial)
        if window.end == scales.length and not at_stop:
            length = _GROWTH * scales.length
        elif self.expects_kinks or at_kink or at_stop:
            # Creeping up on a kink says nothing of what lies past it.
            starts = [trial.scales.start for trial in self.closed[-_REMEMBERED:]] + [start]
            length = max(scales.length, *(b - a for a, b in itertools.pairwise(starts)))
        else:
            length = max(window.end, scales.length / _GROWTH)
        self._open(self._scales_from(start), length, generator)

    @torch.no_grad()
    def _scales_from(self, start: float) -> Scales:
        """The state there, and the speeds and sizes that the closing window has shown."""
        scales, trial = self.scales, self.fit.trial
        times = torch.linspace(scales.start, start, 64, dtype=torch.float64)[:, None]
        state, rate = trial.state_and_rate(times.to(trial.dtype))
        speed, reached = trial.speed.maximum(rate.abs().amax(0)), state.abs().amax(0)
        motion = rate.abs().amax(0).maximum(reached / max(scales.length, scales.gamma))
        size = torch.where(motion > _OVER_NOISE * self.goal * speed, reached, 0.0)
        size = size.maximum(size.new_tensor(scales.size or [0.0]))
        scales = replace(scales, start=start, initial=state[-1].tolist())
        return replace(scales, speed=speed.tolist(), size=size.tolist())

    def trials(self) -> list[Trial]:
        return [*self.closed, self.fit.trial]

    def account(self) -> Account:
        where = f"t = {self.scales.start:.6g}"
        if self.stuck:
            return Account(f"no window could be fitted past {where}", Status.STUCK)
        if not self.done:
            return Account(f"the steps ran out at {where}", Status.OUT_OF_STEPS)
        return Account()

    def state_dict(self) -> dict[str, Any]:
        return {
            "closed": [[asdict(trial.scales), trial.network.state_dict()] for trial in self.closed],
            "scales": asdict(self.scales),
            "fit": self.fit.state_dict(),
            "window": asdict(self.window),
            "flags": [self.done, self.stuck],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        def restored(scales: dict[str, Any]) -> Fit:
            return Fit(self.problem, self.recipe, Scales(**scales), torch.Generator())

        for scales, weights in state["closed"]:
            self.closed.append(restored(scales).trial)
            self.closed[-1].network.load_state_dict(weights)
        self.fit, self.window = restored(state["scales"]), _Window(**state["window"])
        self.fit.load_state_dict(state["fit"])
        self.done, self.stuck = state["flags"]
