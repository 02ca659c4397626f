"""All that `solve` asks of a method: its settings for a problem, and a trainer to step."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Protocol, Self

import torch

from drpinn_fast.checks.estimate import Estimate
from drpinn_fast.checks.report import Criteria, Diagnostics
from drpinn_fast.models.trial import Trial
from drpinn_fast.problems import Problem
from drpinn_fast.problems.scales import Scales
from drpinn_fast.residuals.measures import DistanceResidual, GraphResidual
from drpinn_fast.sets.interface import switches

Choices = Mapping[str, Any]  # the fields of the user's recipe that are not None

_IDLE = {"finish": 0, "patience": 0, "rescale": True}  # choices that ask for nothing


@dataclass(frozen=True, kw_only=True)
class Settings(Criteria):
    """Every choice for one run. Checkpoints record the fields that a `Recipe` also has."""

    steps: int
    dtype: torch.dtype

    @property
    def ends_by_itself(self) -> bool:
        """Whether `steps` is only a bound, and not the likely length of the run."""
        return True

    def scales(self, problem: Problem) -> Scales:
        return problem.scales(self.dtype, lambda scales, points: None)

    @classmethod
    def of(cls, problem: Problem, chosen: Choices, margin: float = 0.0, **defaults: Any) -> Self:
        """The user's choices over the method's defaults, and those over what all methods share."""
        is_exact = switches(problem.specimen_set(chosen["dtype"]))
        residual = (GraphResidual if is_exact else DistanceResidual)(margin=margin)
        own = {field.name: chosen[field.name] for field in fields(cls) if field.name in chosen}
        defaults = {"residual": residual, "error_limit": problem.error_limit, **defaults}
        return cls(**defaults | own)


@dataclass(frozen=True, kw_only=True)
class GoalSettings(Settings):
    """The settings of a method that optimizes nothing, and trains until it meets a `goal`."""

    goal: float
    may_tighten: bool  # the goal is not the user's

    @classmethod
    def of(cls, problem: Problem, chosen: Choices, margin: float = 0.0, **defaults: Any) -> Self:
        return super().of(problem, chosen, margin, may_tighten="goal" not in chosen, **defaults)


def unusable(chosen: Choices, *usable: str, **idle: Any) -> list[str]:
    """The names of the choices that a method would ignore, unless they have their `idle` values."""
    usable, idle = (*usable, "steps", "tolerance", "error_limit"), _IDLE | idle
    return [name for name in chosen if name not in usable and chosen[name] != idle.get(name)]


class Trainer(Protocol):
    """One run of a method. Its state between two steps is plain data and tensors."""

    @property
    def done(self) -> bool: ...

    def advance(self, step: int, planned: int, generator: torch.Generator) -> float:
        """Takes one step, and returns the loss before it."""

    def trials(self) -> list[Trial]: ...

    def diagnostics(self) -> Diagnostics: ...

    def reconsider(self, estimate: Estimate | None, generator: torch.Generator) -> bool:
        """Is called after a failed check, and returns whether training goes on."""
        return False

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: dict[str, Any]) -> None: ...


class Method(NamedTuple):
    """`settings` returns None for a problem or a recipe that it leaves to another method."""

    settings: Callable[[Problem, Choices], Settings | None]
    start: Callable[[Any, Any, Scales, torch.Generator], Trainer]  # from a problem and settings
    trial: type[Trial]  # what it trains, and a saved solution is read back as
