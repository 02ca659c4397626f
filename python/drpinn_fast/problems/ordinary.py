"""Ordinary differential inclusions."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from torch import Tensor

from drpinn_fast.problems.calling import as_set, call, locating, positive_number
from drpinn_fast.sets import ConvexSet
from drpinn_fast.sets.values import Values, as_tensor


class DifferentialInclusion:
    """x' ∈ rhs(t, x) on [0, horizon], with x(0) = x0 and, if given, x(horizon) = `target`.

    `rhs` takes t of shape (N, 1) and x of shape (N, d), and returns a set; a tensor is a singleton.
    """

    inputs = 1  # the coordinates of a collocation point

    def __init__(
        self,
        rhs: Callable[[Tensor, Tensor], Any],
        x0: Values,
        horizon: float,
        target: Values | None = None,
    ) -> None:
        if not callable(rhs):
            raise TypeError(f"rhs must be a function of (t, x), got {type(rhs).__name__}")
        self.rhs, self.x0 = rhs, as_state(x0, "x0")
        self.horizon = positive_number(horizon, "horizon")
        self.target = None if target is None else as_state(target, "target")
        self.dim = len(self.x0)
        if self.target is not None and len(self.target) != self.dim:
            raise ValueError(f"target must have {self.dim} entries like x0, got {len(self.target)}")

    def admissible(self, t: Tensor, x: Tensor) -> ConvexSet:
        return as_set(call(self.rhs, "rhs", t, x), "rhs", x)

    def locating(self, t: Tensor, x: Tensor) -> AbstractContextManager[None]:
        return locating("rhs", t=t, x=x)


def as_state(value: Values, name: str) -> Tensor:
    state = as_tensor(value, name).detach().double().cpu()
    if state.ndim > 1 or state.numel() == 0:
        raise ValueError(f"{name} must have shape (d,), got {tuple(state.shape)}")
    if not state.isfinite().all():
        raise ValueError(f"{name} must be finite, got {state.tolist()}")
    return state.reshape(-1).clone()
