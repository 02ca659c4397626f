"""Training an initial-value problem window by window, with a window ending at each kink."""

import itertools
import math
from dataclasses import asdict, replace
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
from drpinn_fast.sets.interface import offers_choice
from drpinn_fast.training.fit import Fit
from drpinn_fast.training.front import GROWTH, Move, Window
from drpinn_fast.training.recipe import Recipe
from drpinn_fast.training.residuals import GraphResidual
from drpinn_fast.training.survey import INSET, Survey

_FIRST_LENGTH = 4  # of the problem's time scales, over which one network is still accurate
_TAKES_REST = 0.8  # a window this near the end takes what is left, which would be a sliver
_WARY_FRONT = 1 / 4  # of the length, where a kink or a failure is likely
_ENDS = (INSET, 2e-3, 1 - 2e-3, 1 - INSET)  # a fit is worst there, and random points seldom are
_UNDER_GOAL = 30  # the worst residual is a few times the mean, and a window should do better
_RECENT, _PROGRESS = 6, 3  # a fit has stalled if so many steps gain less than this factor
_RECENT_IF_LINEAR = 3  # where only the output layer moves, and a good fit takes a few steps
# Resting on a switch is a local minimum of the graph residual, even where the solution crosses it.
_PICARD_STEPS = 2
_OF_MARGIN = 0.25  # a fit that stalls under this share of the margin may fail by that alone
_REMEMBERED = 6  # windows, whose longest sets the length after a kink
_SHORTEST = 1e-9  # window, relative to its time
_OVER_NOISE = 300  # a coordinate has a size once it moves by this many times its possible error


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
        assert recipe.goal and recipe.optimizer and recipe.residual
        self.problem, self.recipe, self.goal, self.suspects = problem, recipe, recipe.goal, suspects
        self.expects_kinks = isinstance(recipe.residual, GraphResidual)
        self._recent = _RECENT_IF_LINEAR if specimen(recipe.optimizer).outputs_only else _RECENT
        has_room = offers_choice(problem.specimen_set(recipe.dtype))
        self._margin = _OF_MARGIN * recipe.residual.margin * has_room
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

    def _open(self, scales: Scales, length: float, generator: torch.Generator) -> None:
        left = self._stop_after(scales.start) - scales.start
        scales = replace(scales, length=left if length > _TAKES_REST * left else length)
        scales = self.problem.window_scales(scales, self.recipe.dtype)
        self.fit = Fit(self.problem, self.recipe, scales, generator)
        self.window = Window(scales.length * (_WARY_FRONT if self.expects_kinks else 1))

    def advance(self, step: int, planned: int, generator: torch.Generator) -> float:
        assert self.recipe.sampler is not None
        window = self.window
        draw = self.fit.draw(window.front, generator, step)
        self.fit.inclusion.holds_state = window.picard_steps > 0
        self.fit.inclusion.aims_inside = window.aims_inside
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
        window, kinks = self.window, self.expects_kinks
        survey = Survey(
            self.fit, window.front, self.goal, self.suspects, window.end, expects_kinks=kinks
        )
        is_within_margin = window.losses[-1] < self._margin**2
        move = window.review(
            survey, self.fit.weights, stalled=stalled, is_within_margin=is_within_margin
        )
        if move is Move.RETREAT:
            self._retreat(generator, survey.peak)
        elif move is not Move.TRAIN:
            self._close(generator, at_kink=move is Move.CLOSE_AT_KINK)

    def _retreat(self, generator: torch.Generator, peak: float | None = None) -> None:
        failed = self.window
        if failed.weights is not None:
            self.fit.trial.network.load_state_dict(failed.weights)
            if not failed.backs_off(peak):
                self._close(generator, at_kink=False)
        elif failed.front < self._shortest():
            self.stuck = self.done = True
        else:
            front = _WARY_FRONT * failed.front if peak is None else failed.short_of(peak)
            length = failed.front if peak is None else min(GROWTH * front, failed.front)
            self._open(self.scales, length, generator)
            self.window = Window(front, retreats=failed.retreats + 1, ceiling=failed.front)
            self.window.failures = int(peak is not None)
            self.window.picard_steps = _PICARD_STEPS * (
                self.expects_kinks and not self.scales.stiff
            )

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
            length = GROWTH * scales.length
        elif self.expects_kinks or at_kink or at_stop:
            # Creeping up on a kink says nothing of what lies past it.
            starts = [trial.scales.start for trial in self.closed[-_REMEMBERED:]] + [start]
            length = max(scales.length, *(b - a for a, b in itertools.pairwise(starts)))
        else:
            length = max(window.end, scales.length / GROWTH)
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
        self.fit, self.window = restored(state["scales"]), Window(**state["window"])
        self.fit.load_state_dict(state["fit"])
        self.done, self.stuck = state["flags"]
