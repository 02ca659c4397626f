"""Ordinary differential inclusions."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.problems.base import Problem, Unaided, as_breaks
from drpinn_fast.problems.calling import as_set, call, locating, positive_number
from drpinn_fast.problems.conditions import SideCondition, StateAt
from drpinn_fast.problems.context import plain_torch
from drpinn_fast.problems.probing import scales_from, scales_of_window
from drpinn_fast.problems.scales import Scales
from drpinn_fast.sets import ConvexSet
from drpinn_fast.sets.values import Values, as_tensor


class DifferentialInclusion(Problem):
    """x' ∈ rhs(t, x) on [0, horizon], with x(0) = x0 and, if given, x(horizon) = `target`.

    `rhs` takes t of shape (N, 1) and x of shape (N, d), and returns a set; a tensor is a singleton.
    `breaks` lists times at which `rhs` jumps, such as both ends of a very short pulse.
    """

    inputs = 1
    classical_solver = "collocation"
    error_limit = 1e-3

    @plain_torch()
    def __init__(
        self,
        rhs: Callable[[Tensor, Tensor], Any],
        x0: Values,
        horizon: float,
        target: Values | None = None,
        *,
        breaks: Values = (),
    ) -> None:
        if not callable(rhs):
            raise TypeError(f"rhs must be a function of (t, x), got {type(rhs).__name__}")
        self.rhs, self.x0 = rhs, as_state(x0, "x0")
        self.horizon = positive_number(horizon, "horizon")
        self.target = None if target is None else as_state(target, "target")
        self.dim, self.breaks = len(self.x0), as_breaks(breaks, self.horizon)
        if self.target is not None and len(self.target) != self.dim:
            raise ValueError(f"target must have {self.dim} entries like x0, got {len(self.target)}")

    @property
    def conditions(self) -> list[SideCondition]:
        ends = ((0.0, self.x0), (self.horizon, self.target))
        return [StateAt(time, state) for time, state in ends if state is not None]

    def admissible(self, t: Tensor, x: Tensor) -> ConvexSet:
        return as_set(call(self.rhs, "rhs", t, x), "rhs", x)

    def locating(self, t: Tensor, x: Tensor) -> AbstractContextManager[None]:
        return locating("rhs", t=t, x=x)

    def initial_values(self, x: Tensor) -> Tensor:
        return self.x0.to(x).repeat(len(x), 1)

    def scales(self, dtype: torch.dtype, unaided: Unaided) -> Scales:
        return scales_from(self, self.x0, dtype)

    def window_scales(self, scales: Scales, dtype: torch.dtype) -> Scales:
        return scales_of_window(self, scales, dtype)

    def plain_data(self) -> dict[str, Any]:
        return {
            "kind": "DifferentialInclusion",
            "horizon": self.horizon,
            "x0": self.x0.tolist(),
            "target": None if self.target is None else self.target.tolist(),
            "breaks": list(self.breaks) or None,
        }

    def typical_states(self, points: Tensor, spread: Tensor, speed: list[float]) -> Tensor:
        return self.x0 + spread * torch.tensor(speed, dtype=spread.dtype) * self.horizon

    def points_from(self, t: Values, x: Values | None) -> Tensor:
        times = self._times_from(t)
        if x is not None:
            raise TypeError("the solution of an ordinary inclusion takes t alone")
        return times


def as_state(value: Values, name: str) -> Tensor:
    state = as_tensor(value, name).detach().double().cpu()
    if state.ndim > 1 or state.numel() == 0:
        raise ValueError(f"{name} must have shape (d,), got {tuple(state.shape)}")
    if not state.isfinite().all():
        raise ValueError(f"{name} must be finite, got {state.tolist()}")
    return state.reshape(-1).clone()
