"""What the training loop asks of a strategy, and one that hands over from a first to a second."""

from collections.abc import Callable
from typing import Any, Protocol

import torch

from drpinn_fast.checks.estimate import Estimate
from drpinn_fast.checks.report import Diagnostics
from drpinn_fast.models.trial import Trial


class Strategy(Protocol):
    @property
    def done(self) -> bool: ...

    def advance(self, step: int, planned: int, generator: torch.Generator) -> float:
        """Takes one step, and returns the loss before it."""

    def trials(self) -> list[Trial]: ...

    def diagnostics(self) -> Diagnostics: ...

    def reconsider(self, estimate: Estimate | None, generator: torch.Generator) -> bool:
        """After a failed check. Returns whether training goes on."""

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: dict[str, Any]) -> None: ...


class Handover:
    """The second takes over if the first fails its check, or is not done within `steps`."""

    def __init__(
        self, first: Strategy, steps: int, second: Callable[[torch.Generator], Strategy]
    ) -> None:
        self.current, self._steps, self._second, self._has_handed_over = first, steps, second, False

    def _hand_over(self, generator: torch.Generator) -> None:
        self.current, self._has_handed_over = self._second(generator), True

    @property
    def done(self) -> bool:
        return self.current.done

    def advance(self, step: int, planned: int, generator: torch.Generator) -> float:
        if step >= self._steps and not self._has_handed_over:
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
