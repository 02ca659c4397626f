"""Reaches a target with one network if that is quick, and otherwise by direct collocation."""

from typing import Any

import torch

from drpinn_fast.checks.estimate import Estimate
from drpinn_fast.checks.report import Diagnostics
from drpinn_fast.methods import collocation, network
from drpinn_fast.methods.interface import Choices, Method, Settings
from drpinn_fast.models.trial import Trial
from drpinn_fast.problems import Problem
from drpinn_fast.problems.scales import Scales

_STEPS_FOR_ONE_NETWORK = 120  # it is far quicker than a search, where it works


def _settings_for(problem: Problem, chosen: Choices) -> Settings | None:
    if problem.is_optimization or not (search := collocation.METHOD.settings(problem, chosen)):
        return None
    return network.METHOD.settings(problem, {"steps": search.steps, **chosen})


class Handover:
    """The search takes over if the network fails its check, or is not done soon."""

    def __init__(
        self, problem: Problem, settings: Settings, scales: Scales, generator: torch.Generator
    ) -> None:
        self._task, self._has_handed_over = (problem, settings, scales), False
        self.current = network.METHOD.start(*self._task, generator)

    def _hand_over(self, generator: torch.Generator) -> None:
        self.current, self._has_handed_over = collocation.METHOD.start(*self._task, generator), True

    @property
    def done(self) -> bool:
        return self.current.done

    def advance(self, step: int, planned: int, generator: torch.Generator) -> float:
        if step >= _STEPS_FOR_ONE_NETWORK and not self._has_handed_over:
            self._hand_over(generator)
        return self.current.advance(step, planned, generator)

    def trials(self) -> list[Trial]:
        return self.current.trials()

    def diagnostics(self) -> Diagnostics:
        return self.current.diagnostics()

    def reconsider(self, estimate: Estimate | None, generator: torch.Generator) -> bool:
        if self._has_handed_over:
            return self.current.reconsider(estimate, generator)
        self._hand_over(generator)
        return True

    def state_dict(self) -> dict[str, Any]:
        return self.current.state_dict() | {"handed over": self._has_handed_over}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state.get("handed over"):
            self._hand_over(torch.Generator())
        self.current.load_state_dict(state)


METHOD = Method(_settings_for, Handover, network.METHOD.trial)
