"""Marches again when the check finds that the windows have missed something."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch

from drpinn_fast.checks.estimate import Estimate
from drpinn_fast.checks.report import Diagnostics
from drpinn_fast.methods.marching import Marching
from drpinn_fast.methods.network.marching import NetworkMarching
from drpinn_fast.methods.splines.marching import SplineMarching
from drpinn_fast.models.splines import Splines
from drpinn_fast.models.trial import Trial
from drpinn_fast.problems import Problem
from drpinn_fast.problems.scales import Scales
from drpinn_fast.solve.recipe import Recipe

_AIM = 0.1  # of the error's limit, since the error follows the goal only roughly
_PASSED_OVER = 100  # goals: no survey that looked there would have let such a residual by
_LEAST_GOAL = {torch.float64: 1e-10, torch.float32: 1e-4}  # that the windows can still meet


@dataclass
class _Lessons:
    """What the checks so far have taught."""

    goal: float
    sizes: list[float] = field(default_factory=list)
    suspects: list[float] = field(default_factory=list)  # times in pulses that were passed over
    attempts: int = 1


class Attempts:
    """`may_tighten` is false where the user has set the goal."""

    def __init__(
        self,
        problem: Problem,
        recipe: Recipe,
        scales: Scales,
        generator: torch.Generator,
        *,
        may_tighten: bool,
    ) -> None:
        assert recipe.goal
        self.problem, self.recipe, self.scales = problem, recipe, scales
        self.may_tighten, self.lessons = may_tighten, _Lessons(recipe.goal)
        self.current = self._start(generator)
        self.finished: Marching | None = None  # the last attempt, kept in case this one fails

    def _start(self, generator: torch.Generator) -> Marching:
        lessons = self.lessons
        recipe, scales = replace(self.recipe, goal=lessons.goal), self.scales
        suspects = torch.tensor(lessons.suspects, dtype=torch.float64)
        kind = SplineMarching if isinstance(recipe.network, Splines) else NetworkMarching
        return kind(self.problem, recipe, replace(scales, size=lessons.sizes), generator, suspects)

    @property
    def done(self) -> bool:
        return self.current.done

    def advance(self, step: int, planned: int, generator: torch.Generator) -> float:
        return self.current.advance(step, planned, generator)

    def reconsider(self, estimate: Estimate | None, generator: torch.Generator) -> bool:
        """After a failed check. Returns whether training goes on."""
        recipe, lessons = self.recipe, self.lessons
        assert recipe.residual and recipe.tolerance and recipe.error_limit
        if self.current.stuck or lessons.attempts == self.current.most_attempts:
            return False
        level = max(recipe.tolerance, _PASSED_OVER * lessons.goal)
        missed = self.current.missed_times(level)
        least = _LEAST_GOAL[recipe.dtype]
        if fresh := set(missed) - set(lessons.suspects):
            lessons.suspects += sorted(fresh)
        elif estimate and self.may_tighten and lessons.goal > least:
            factor = _AIM * recipe.error_limit / max(estimate.error, recipe.error_limit)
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
        untried = ("a smaller goal",) * (not self.may_tighten) + self.current.remedies
        if self.finished is None:
            return self.current.diagnostics()._replace(untried=untried)
        trouble = (
            f"it was solved {self.lessons.attempts} times, to a goal of {self.lessons.goal:.0e}"
        )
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
