"""Ordinary differential inclusions."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any, Self

import torch
from torch import Tensor

from drpinn_fast.problems.base import Problem, Unaided, as_breaks
from drpinn_fast.problems.calling import as_set, as_state, call, locating
from drpinn_fast.problems.choices import Cost, Observations, Unknown
from drpinn_fast.problems.conditions import SideCondition, StateAt
from drpinn_fast.problems.context import solver_torch
from drpinn_fast.problems.control import ControlSpec
from drpinn_fast.problems.probing import scales_from, scales_of_window
from drpinn_fast.problems.scales import Scales
from drpinn_fast.sets import ConvexSet
from drpinn_fast.sets.interface import controlled, nearest_control
from drpinn_fast.sets.values import Values


class DifferentialInclusion(Problem):
    """x' ∈ rhs(t, x) on [0, horizon], from x0.

    Args:
        rhs: a function of t (N, 1) and x (N, d) that gives a set; a tensor is a singleton.
        x0: the first state, (d,), or a set from which it is chosen.
        horizon: the last time, or an `Unknown`.
        target: the last state, (d,), or a set that holds it; by default it is free.
        breaks: times at which `rhs` jumps, such as both ends of a very short pulse. Default: ().
        cost: a `Cost`, whose least is sought. Default: None.
        within: a set that holds the state at all times, or a function of t that gives one. Default:
            None.
        guess: a function from t to states (N, d), from which the search starts. Default: None.
        unknowns: names of numbers that `rhs` takes by keyword, each with its `Unknown`. Default:
            None.
        observations: `Observations`, to which all that is free is fitted. Default: None.

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.DifferentialInclusion(lambda t, x: -x, [1.0, 2.0], 3.0).dim
        2
    """

    target: Tensor | None = None
    classical_solver = "collocation"
    error_limit = 1e-3
    # Earlier releases gave every problem these, so a user's own ansatz may still read them.
    region = boundary = flux = None
    diffusivity, misfit = 0.0, ""
    wishes = property(lambda self: self.control_spec)

    @solver_torch()
    def __init__(
        self,
        rhs: Callable[..., Any],
        x0: Values | ConvexSet,
        horizon: float | Unknown,
        target: Values | ConvexSet | None = None,
        *,
        breaks: Values = (),
        cost: Cost | None = None,
        within: ConvexSet | Callable[[Tensor], ConvexSet] | None = None,
        guess: Callable[[Tensor], Any] | None = None,
        unknowns: Mapping[str, Unknown] | None = None,
        observations: Observations | None = None,
    ) -> None:
        if not callable(rhs):
            raise TypeError(f"rhs must be a function of (t, x), got {type(rhs).__name__}")
        self.rhs = rhs
        self.control_spec = spec = ControlSpec(x0, horizon, target, cost, within, guess)
        self.x0, self.horizon, self.dim = spec.likely_start, spec.likely_horizon, spec.dim
        if target is not None and not isinstance(target, ConvexSet):
            self.target, self.has_final_value = as_state(target, "target"), True
        self.breaks = as_breaks(breaks, self.horizon)
        self._set_unknowns(unknowns, rhs, "rhs", 2)
        self.is_optimization = spec.is_optimization or bool(self.unknowns)
        self._set_observations(observations)
        if spec.horizon and (self.breaks or observations):
            raise ValueError("breaks and observations need a horizon that is known")
        if cost and observations:
            raise ValueError("give a cost or observations, but not both")
        if self.unknowns and not (cost or observations or spec.end):
            raise ValueError("unknowns need observations, a cost or a target to determine them")

    def given(
        self,
        values: Mapping[str, float | Tensor],
        horizon: float | None = None,
        start: Tensor | None = None,
    ) -> Self:
        closed = super().given(values, horizon)
        closed.x0 = self.x0 if start is None else start
        return closed

    def steered(self, control: Callable[[Tensor], Tensor]) -> "DifferentialInclusion":
        """The initial-value problem in which the control is this function of time."""

        def rhs(t: Tensor, x: Tensor) -> ConvexSet | Tensor:
            admissible = self.admissible(t, x)
            held = nearest_control(controlled(admissible, x, None)[2], control(t))
            value, switching, _ = controlled(admissible, x, held)
            return value if switching is None else value + switching

        return DifferentialInclusion(rhs, self.x0, self.horizon, breaks=self.breaks)

    @property
    def conditions(self) -> list[SideCondition]:
        ends = ((0.0, self.x0), (self.horizon, self.target))
        return [StateAt(time, state) for time, state in ends if state is not None]

    def admissible(self, t: Tensor, x: Tensor) -> ConvexSet:
        return as_set(call(self.rhs, "rhs", t, x, **self.values), "rhs", x)

    def locating(self, t: Tensor, x: Tensor) -> AbstractContextManager[None]:
        return locating("rhs", t=t, x=x)

    def initial_values(self, x: Tensor) -> Tensor:
        return self.x0.to(x).repeat(len(x), 1)

    def scales(self, dtype: torch.dtype, unaided: Unaided) -> Scales:
        return scales_from(self, self.x0, self.target, dtype)

    def window_scales(self, scales: Scales, dtype: torch.dtype) -> Scales:
        """Returns `scales`, brought up to date for the window of time that they name."""
        return scales_of_window(self, scales, dtype)

    def plain_data(self) -> dict[str, Any]:
        return {
            "kind": "DifferentialInclusion",
            "horizon": self.horizon,
            "x0": self.x0.tolist(),
            "target": None if self.target is None else self.target.tolist(),
            "breaks": list(self.breaks) or None,
            "choices": self.control_spec.described(),
        } | self._fitted_data()

    def given_values(self, points: Tensor) -> dict[str, Tensor]:
        if not self.is_optimization:
            return {}
        t = points.double()
        waves = (7 * t / self.horizon + torch.arange(self.dim)).sin()
        x = self.x0 + waves * (t * 9 / self.horizon - 5).exp() * (1 + self.x0.abs())
        return self.control_spec.responses(t, x) | self._observed(x)

    def typical_states(self, points: Tensor, spread: Tensor, speed: list[float]) -> Tensor:
        return self.x0 + spread * torch.tensor(speed, dtype=spread.dtype) * self.horizon

    def points_from(self, t: Values, x: Values | None) -> Tensor:
        times = self._times_from(t)
        if x is not None:
            raise TypeError("the solution of an ordinary inclusion takes t alone")
        return times
