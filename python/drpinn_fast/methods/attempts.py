"""Marches again when the check finds that the windows have missed something."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch

from drpinn_fast.checks.estimate import Estimate
from drpinn_fast.checks.report import Diagnostics
from drpinn_fast.methods.interface import GoalSettings
from drpinn_fast.methods.marching import Marching
from drpinn_fast.models.trial import Trial
from drpinn_fast.problems import Problem
from drpinn_fast.problems.scales import Scales

_AIM = 0.1  # of the error's limit, since the error follows the goal only roughly
_PASSED_OVER = 100  # goals: no scan that looked there would have let such a residual by
_LEAST_GOAL = {torch.float64: 1e-10, torch.float32: 1e-4}  # that the windows can still meet


@dataclass
class _Lessons:
    """What the checks so far have taught."""

    goal: float
    sizes: list[float] = field(default_factory=list)
    suspects: list[float] = field(default_factory=list)  # times in pulses that were passed over
    attempts: int = 1


class Attempts:
    def __init__(
        self,
        marching: Callable[..., Marching],
        problem: Problem,
        settings: GoalSettings,
        scales: Scales,
        generator: torch.Generator,
    ) -> None:
        self.problem, self.settings, self.scales = problem, settings, scales
        self._marching, self.lessons = marching, _Lessons(settings.goal)
        self.current = self._start(generator)
        self.finished: Marching | None = None  # the last attempt, kept in case this one fails

    def _start(self, generator: torch.Generator) -> Marching:
        settings = replace(self.settings, goal=self.lessons.goal)
        scales = replace(self.scales, size=self.lessons.sizes)
        suspects = torch.tensor(self.lessons.suspects, dtype=torch.float64)
        return self._marching(self.problem, settings, scales, generator, suspects)

    @property
    def done(self) -> bool:
        return self.current.done

    def advance(self, step: int, planned: int, generator: torch.Generator) -> float:
        return self.current.advance(step, planned, generator)

    def reconsider(self, estimate: Estimate | None, generator: torch.Generator) -> bool:
        settings, lessons = self.settings, self.lessons
        if self.current.stuck or lessons.attempts == self.current.most_attempts:
            return False
        level = max(settings.tolerance, _PASSED_OVER * lessons.goal)
        missed = self.current.missed_times(level)
        least = _LEAST_GOAL[settings.dtype]
        if fresh := set(missed) - set(lessons.suspects):
            lessons.suspects += sorted(fresh)
        elif estimate and settings.may_tighten and lessons.goal > least:
            factor = _AIM * settings.error_limit / max(estimate.error, settings.error_limit)
            lessons.goal = max(lessons.goal * max(factor, self.current.most_tightening), least)
            lessons.sizes = estimate.sizes
        else:
            return False
        lessons.attempts += 1
        self.finished, self.current = self.current, self._start(generator)
        return True

    def trials(self) -> list[Trial]:
        is_whole = self.current.done and not self.current.stuck
        return (self.current if is_whole else self.finished or self.current).trials()

    def diagnostics(self) -> Diagnostics:
        untried = ("a smaller goal",) * (not self.settings.may_tighten) + self.current.remedies
        if self.finished is None:
            return self.current.diagnostics()._replace(untried=untried)
        lessons = self.lessons
        trouble = f"it was solved {lessons.attempts} times, to a goal of {lessons.goal:.0e}"
        if failure := self.current.diagnostics().trouble:
            trouble += f", and the last time {failure}"
        return Diagnostics(trouble, None, untried if self.done else ("more steps", *untried))

    def state_dict(self) -> dict[str, Any]:
        finished = None if self.finished is None else self.finished.state_dict()
        return self.current.state_dict() | {"lessons": asdict(self.lessons), "finished": finished}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state.get("finished") is not None:
            self.lessons = _Lessons(**state["lessons"])
            self.finished, self.current = self.current, self._start(torch.Generator())
            self.finished.load_state_dict(state["finished"])
        self.current.load_state_dict(state)
