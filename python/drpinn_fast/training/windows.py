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

from drpinn_fast.models.trial import Trial
from drpinn_fast.problems import Problem
from drpinn_fast.problems.calling import EvaluationError
from drpinn_fast.problems.scales import Scales
from drpinn_fast.training.fit import Fit
from drpinn_fast.training.recipe import Recipe
from drpinn_fast.training.residuals import GraphResidual
from drpinn_fast.training.survey import Survey

_MOST_REVIEWS = 16  # of one window
_SHORTEST = 1e-9  # window, relative to the horizon


@dataclass
class _Window:
    """Times count from the window's start."""

    front: float
    losses: list[float] = field(default_factory=list)  # since the front last moved
    reviews: int = 0
    end: float = 0.0  # up to which `weights` meet the goal
    weights: dict[str, Tensor] | None = None


class Marching:
    def __init__(
        self,
        problem: Problem,
        recipe: Recipe,
        scales: Scales,
        generator: torch.Generator,
    ) -> None:
        assert recipe.goal
        self.problem, self.recipe, self.goal = problem, recipe, recipe.goal
        self.expects_kinks = isinstance(recipe.residual, GraphResidual)
        self.closed: list[Trial] = []
        self.done = self.stuck = False
        self._open(replace(scales, speed=[0.0] * problem.dim), 4 * scales.time, generator)

    @property
    def scales(self) -> Scales:
        return self.fit.trial.scales

    def _open(
        self, scales: Scales, length: float, generator: torch.Generator, wary: bool = False
    ) -> None:
        left = self.problem.horizon - scales.start
        scales = replace(scales, length=left if length > 0.8 * left else length)
        scales = self.problem.window_scales(scales, self.recipe.dtype)
        self.fit = Fit(self.problem, self.recipe, scales, generator)
        self.window = _Window(scales.length / (4 if self.expects_kinks or wary else 1))

    def advance(self, step: int, planned: int, generator: torch.Generator) -> float:
        assert self.recipe.sampler is not None
        window = self.window
        draw = self.fit.draw(window.front, generator, step)
        try:
            # A fit is worst at its ends, which random points seldom reach.
            ends = draw.at(
                torch.tensor([[1e-7], [2e-3], [1 - 2e-3], [1 - 1e-7]], dtype=torch.float64)
            )
            loss = self.fit.step(draw, torch.cat([self.recipe.sampler(draw), ends]))
        except EvaluationError:
            # The network may have strayed; the error is real if the shortest window meets it too.
            if window.front < 16 * _SHORTEST * self.problem.horizon:
                raise
            self._retreat(generator)
            return math.inf
        window.losses.append(loss)
        recent, earlier = window.losses[-6:], window.losses[:-6]
        stalled = bool(earlier) and min(recent) > min(earlier) / 3
        if loss <= (self.goal / 30) ** 2 or stalled:
            self._review(stalled, generator)
        return loss

    def _review(self, stalled: bool, generator: torch.Generator) -> None:
        window, length = self.window, self.scales.length
        window.losses, window.reviews = [], window.reviews + 1
        survey = Survey(self.fit, window.front, self.goal, self.expects_kinks)
        if survey.end > max(window.end, window.front / 2):
            window.end, window.weights = survey.end, self.fit.weights()
        exhausted = window.reviews >= _MOST_REVIEWS
        if window.end == length or (window.end == survey.end > 0 and survey.ends_at_kink):
            self._close(generator, survey.ends_at_kink)
        elif exhausted or (stalled and not survey.fits_to_front):
            self._retreat(generator)
        elif survey.fits_to_front and survey.drifts:
            window.front = min(length, 2 * window.front)
        elif survey.fits_to_front:
            ahead = window.front + 0.8 * (survey.reach - window.front)
            safe = survey.reach < 1.03 * survey.end  # a kink may be just ahead
            window.front = length if survey.reach == length else survey.end if safe else ahead

    def _retreat(self, generator: torch.Generator) -> None:
        window = self.window
        if window.weights is None:
            self.stuck = self.done = window.front < _SHORTEST * self.problem.horizon
            if not self.stuck:
                self._open(self.scales, window.front, generator, wary=True)
        elif window.front < 1.3 * window.end or window.reviews >= _MOST_REVIEWS:
            self._close(generator)
        else:
            self.fit.trial.network.load_state_dict(window.weights)
            window.front, window.losses = window.end + 0.4 * (window.front - window.end), []

    def _close(self, generator: torch.Generator, at_kink: bool = False) -> None:
        window, scales = self.window, self.scales
        assert window.weights is not None
        self.fit.trial.network.load_state_dict(window.weights)
        start = scales.start + window.end
        self.done = start >= self.problem.horizon * (1 - _SHORTEST)
        if self.done:
            return
        self.closed.append(self.fit.trial)
        times = torch.linspace(scales.start, start, 64, dtype=torch.float64)[:, None]
        with torch.no_grad():
            state, rate = self.fit.trial.state_and_rate(times.to(self.recipe.dtype))
        speed = torch.tensor(scales.speed, dtype=rate.dtype).maximum(rate.abs().amax(0))
        following = replace(scales, start=start, initial=state[-1].tolist(), speed=speed.tolist())
        if window.end == scales.length:
            length = 2 * scales.length
        elif (
            self.expects_kinks or at_kink
        ):  # creeping up on a kink says nothing of what lies past it
            starts = [trial.scales.start for trial in self.closed[-6:]] + [start]
            length = max(scales.length, *(b - a for a, b in itertools.pairwise(starts)))
        else:
            length = max(window.end, scales.length / 2)
        self._open(following, length, generator)

    def trials(self) -> list[Trial]:
        """The result. Training cannot go on afterwards."""
        return [*self.closed, self.fit.trial]

    def trouble(self) -> str:
        where = f"t = {self.scales.start:.6g}"
        if self.stuck:
            return f"no window could be fitted past {where}, where the solution may blow up or end"
        return "" if self.done else f"the steps ran out at {where}"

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
