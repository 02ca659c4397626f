"""What only a control problem has: a cost, sets for the state, a guess and a free horizon."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.problems.calling import (
    EvaluationError,
    as_column,
    as_set,
    as_state,
    call,
    positive_number,
)
from drpinn_fast.problems.choices import Cost, Unknown
from drpinn_fast.sets import ConvexSet, Singleton
from drpinn_fast.sets.values import Values

_ALTERNATIONS = 200  # of projections, in search of a start that lies in two sets


class ControlSpec:
    """`start` and `end` are sets, and `horizon` is None unless it is free."""

    def __init__(
        self,
        x0: Values | ConvexSet,
        horizon: float | Unknown,
        target: Values | ConvexSet | None,
        cost: Cost | None,
        within: ConvexSet | Callable[[Tensor], ConvexSet] | None,
        guess: Callable[[Tensor], Any] | None,
    ) -> None:
        if cost is not None and not isinstance(cost, Cost):
            raise TypeError(f"cost must be a dr.Cost, got {cost!r}")
        if not (within is None or callable(within) or isinstance(within, ConvexSet)):
            raise TypeError(f"within must be a set, or a function of t that gives one: {within!r}")
        if guess is not None and not callable(guess):
            raise TypeError(f"guess must be a function of t, got {guess!r}")
        self.cost, self._within, self._guess = cost, within, guess
        self.horizon = horizon if isinstance(horizon, Unknown) else None
        likely = self.horizon.guess if self.horizon else horizon
        self.likely_horizon = positive_number(likely, "horizon")
        self.start = _as_set(x0, "x0")
        self.end = None if target is None else _as_set(target, "target")
        ends = {"x0": x0, "target": target}
        self._sets = [name for name, end in ends.items() if isinstance(end, ConvexSet)]
        self.is_optimization = bool(self._sets or cost or within or guess or self.horizon)
        dims = (getattr(C, "dim", None) for C in (self.start, self.end, within))
        self.dim: int = next(filter(None, dims), 1)
        if self.end and self.end.dim not in (None, self.dim):
            raise ValueError(f"target must have {self.dim} entries like x0, got {self.end.dim}")
        self.likely_start = self._likely_start()

    @property
    def has_bounds(self) -> bool:
        return self._within is not None

    def within(self, t: Tensor, x: Tensor) -> ConvexSet:
        given = call(self._within, "within", t) if callable(self._within) else self._within
        return as_set(given, "within", x)

    def guessed(self, t: Tensor) -> Tensor | None:
        if self._guess is None:
            return None
        return as_column(call(self._guess, "guess", t), "guess", t.expand(-1, self.dim), t=t)

    @torch.no_grad()
    def _likely_start(self) -> Tensor:
        t = torch.zeros(1, 1, dtype=torch.float64)
        guessed = self.guessed(t)
        x = self.start.project(t.expand(1, self.dim) if guessed is None else guessed)
        if x.shape != (1, self.dim):
            raise ValueError("x0 must be one set, not a batch of them")
        if not self.has_bounds:
            return x[0]
        bounds = self.within(t, x)
        for _ in range(_ALTERNATIONS):
            x, before = self.start.project(bounds.project(x)), x
            if torch.equal(x, before):  # else they may still be closing in
                if (gap := bounds.distance(x).item()) > 1e-7 * max(1.0, x.norm().item()):
                    raise ValueError(f"x0 must lie in `within` at t = 0, but is {gap:.3g} away")
                break
        return x[0]

    def described(self) -> list[str] | None:
        given: dict[str, Any] = {"cost": self.cost, "within": self._within, "guess": self._guess}
        given[repr(self.horizon)] = self.horizon
        return [*self._sets, *(name for name, value in given.items() if value)] or None

    def responses(self, t: Tensor, x: Tensor) -> dict[str, Tensor]:
        """What its functions and sets give at these points, by name."""
        found = {"x0": self.start.project(x)}
        if self.end:
            found["target"] = self.end.project(x)
        if self.has_bounds:
            found["within"] = self.within(t, x).project(x)
        if self.cost:
            found["cost"] = 0 * t
            for states in (self.likely_start + 1e-3 * x.sin(), x):  # which may leave its domain
                with contextlib.suppress(EvaluationError):
                    running, final = self.cost.rate(t, states, x.cos()), self.cost.at_end(t, states)
                    found["cost"] = found["cost"] + running + final
        return found


def _as_set(value: Values | ConvexSet, name: str) -> ConvexSet:
    return value if isinstance(value, ConvexSet) else Singleton(as_state(value, name))
