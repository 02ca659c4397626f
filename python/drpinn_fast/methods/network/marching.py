"""Time marching for an ordinary inclusion, with x = x(t₀) + (t - t₀) N(t) on each window.

A window ends at each kink, so every network fits a smooth piece. Only the residual is controlled,
and not the error that the windows pass on.
"""

import itertools
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.checks.residual import unfitted_times
from drpinn_fast.methods.marching import SHORTEST, Marching
from drpinn_fast.methods.network.defaults import NetworkSettings
from drpinn_fast.methods.network.fit import Fit
from drpinn_fast.methods.network.residual_scan import INSET, ResidualScan
from drpinn_fast.methods.network.window import GROWTH, Move, Window
from drpinn_fast.models.pieces import Pieces
from drpinn_fast.models.trial import Trial
from drpinn_fast.optimizers.steppers import specimen
from drpinn_fast.problems import DifferentialInclusion
from drpinn_fast.problems.scales import Scales
from drpinn_fast.residuals.measures import GraphResidual
from drpinn_fast.sets.interface import offers_choice
from drpinn_fast.storage.records import as_saved, from_saved

_FIRST_LENGTH = 4  # of the problem's time scales, over which one network is still accurate
_WARY_SHARE = 1 / 4  # of the length, where a kink or a failure is likely
_ENDS = (INSET, 2e-3, 1 - 2e-3, 1 - INSET)  # a fit is worst there, and random points seldom are
_UNDER_GOAL = 30  # the worst residual is a few times the mean, and a window should do better
_RECENT, _PROGRESS = 6, 3  # a fit has stalled if so many steps gain less than this factor
_RECENT_IF_LINEAR = 3  # where only the output layer moves, and a good fit takes a few steps
# Resting on a switch is a local minimum of the graph residual, even where the solution crosses it.
_PICARD_STEPS = 2
_OF_MARGIN = 0.25  # a fit that stalls under this share of the margin may fail by that alone
_REMEMBERED = 6  # windows, whose longest sets the length after a kink
_OVER_NOISE = 300  # a coordinate has a size once it moves by this many times its possible error


class NetworkMarching(Marching):
    problem: DifferentialInclusion
    settings: NetworkSettings
    most_attempts = 4
    most_tightening = 1e-3  # an error of order one says only that the goal was far too lax

    def __init__(
        self,
        problem: DifferentialInclusion,
        settings: NetworkSettings,
        scales: Scales,
        generator: torch.Generator,
        suspects: Tensor,
    ) -> None:
        super().__init__(problem, settings, suspects)
        self.expects_kinks = isinstance(settings.residual, GraphResidual)
        self._recent = _RECENT_IF_LINEAR if specimen(settings.optimizer).outputs_only else _RECENT
        has_room = offers_choice(problem.specimen_set(settings.dtype))
        self._margin = _OF_MARGIN * settings.residual.margin * has_room
        first = replace(scales, speed=[0.0] * problem.dim)
        self._open(first, _FIRST_LENGTH * scales.time, generator)

    def _shortest(self) -> float:
        return SHORTEST * max(self.scales.start, self.scales.time)

    def _open(self, scales: Scales, length: float, generator: torch.Generator) -> None:
        scales = self.problem.window_scales(self._cut(scales, length), self.settings.dtype)
        self.fit = Fit(self.problem, self.settings, scales, generator)
        self.trial = self.fit.trial
        self.window = Window(scales.length * (_WARY_SHARE if self.expects_kinks else 1))

    def _train(self, step: int, generator: torch.Generator) -> float:
        window = self.window
        draw = self.fit.draw(window.trained_until, generator, step)
        self.fit.inclusion.holds_state = window.picard_steps > 0
        self.fit.inclusion.aims_inside = window.aims_inside
        ends = draw.at(torch.tensor(_ENDS, dtype=torch.float64)[:, None])
        loss = self.fit.step(draw, torch.cat([self.settings.sampler(draw), ends]))
        if window.picard_steps:
            window.picard_steps -= 1
            return loss
        window.losses.append(loss)
        recent, earlier = window.losses[-self._recent :], window.losses[: -self._recent]
        stalled = bool(earlier) and min(recent) > min(earlier) / _PROGRESS
        if loss <= (self.goal / _UNDER_GOAL) ** 2 or stalled:
            self._review(generator, stalled=stalled)
        return loss

    def _strayed(self, generator: torch.Generator) -> bool:
        if has_room := self.window.trained_until * _WARY_SHARE**2 >= self._shortest():
            self._retreat(generator)
        return has_room

    def missed_times(self, level: float) -> list[float]:
        return unfitted_times(Pieces(self.trials()), self.settings.residual, level).tolist()

    def _review(self, generator: torch.Generator, *, stalled: bool) -> None:
        window, fit, kinks = self.window, self.fit, self.expects_kinks
        scan = ResidualScan(
            fit, window.trained_until, self.goal, self.suspects, window.end, expects_kinks=kinks
        )
        is_within_margin = window.losses[-1] < self._margin**2
        move = window.review(scan, fit.weights, stalled=stalled, is_within_margin=is_within_margin)
        if move is Move.RETREAT:
            self._retreat(generator, scan.peak)
        elif move is not Move.TRAIN:
            self._close(generator, at_kink=move is Move.CLOSE_AT_KINK)

    def _retreat(self, generator: torch.Generator, peak: float | None = None) -> None:
        failed = self.window
        if failed.weights is not None:
            self.trial.network.load_state_dict(failed.weights)
            if not failed.backs_off(peak):
                self._close(generator, at_kink=False)
        elif failed.trained_until < self._shortest():
            self.stuck = self.done = True
        else:
            ceiling = failed.trained_until
            span = _WARY_SHARE * ceiling if peak is None else failed.short_of(peak)
            length = ceiling if peak is None else min(GROWTH * span, ceiling)
            self._open(self.scales, length, generator)
            self.window = Window(span, retreats=failed.retreats + 1, ceiling=ceiling)
            self.window.failures = int(peak is not None)
            if self.expects_kinks and not self.scales.stiff:
                self.window.picard_steps = _PICARD_STEPS

    def _close(self, generator: torch.Generator, *, at_kink: bool) -> None:
        window, scales = self.window, self.scales
        assert window.weights is not None
        self.trial.network.load_state_dict(window.weights)
        start, at_stop = self._end_after(window.end)
        if self.done:
            return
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
        scales, trial = self.scales, self.trial
        times = torch.linspace(scales.start, start, 64, dtype=torch.float64)[:, None]
        state, rate = trial.state_and_rate(times.to(trial.dtype))
        speed, reached = trial.speed.maximum(rate.abs().amax(0)), state.abs().amax(0)
        motion = rate.abs().amax(0).maximum(reached / max(scales.length, scales.gamma))
        size = torch.where(motion > _OVER_NOISE * self.goal * speed, reached, 0.0)
        size = size.maximum(size.new_tensor(scales.size or [0.0]))
        scales = replace(scales, start=start, initial=state[-1].tolist())
        return replace(scales, speed=speed.tolist(), size=size.tolist())

    def state_dict(self) -> dict[str, Any]:
        own = {"fit": self.fit.state_dict(), "window": as_saved(self.window)}
        return super().state_dict() | own

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.fit = Fit(self.problem, self.settings, Scales(**state["scales"]), torch.Generator())
        self.fit.load_state_dict(state["fit"])
        self.trial = self.fit.trial
        self.window = from_saved(Window, state["window"])

    def _restored(self, scales: Scales, weights: dict[str, Tensor]) -> Trial:
        trial = Fit(self.problem, self.settings, scales, torch.Generator()).trial
        trial.network.load_state_dict(weights)
        return trial
