"""Classical solvers follow a selection of F: the admissible rate that is nearest a wanted one.

The rate v is the member of F nearest to ŵ exactly where p (v - ŵ) + R(v - p (v - ŵ)) = 0, for the
graph residual R of F and any pull p in (0, 1]. With p = 1 that is v = Π(ŵ). A switching term has to
see v itself, so there the pull is as small as rounding allows.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from drpinn_fast.problems import Problem
from drpinn_fast.problems.base import Inclusion
from drpinn_fast.problems.calling import finite_rows
from drpinn_fast.problems.scales import Slopes
from drpinn_fast.problems.switch_scaling import measure_slopes, scaled_graph_residual
from drpinn_fast.sets.graph import Bands
from drpinn_fast.sets.interface import jumps, offers_choice

WarmStart = Callable[[Tensor], tuple[Tensor, Tensor]]  # from points to states and rates, in float64


class SteppingError(RuntimeError):
    """A classical solver cannot go on. The text says where, and why."""

    @classmethod
    def stuck(cls, time: float) -> "SteppingError":
        where = "where the solution may blow up or end"
        return cls(f"no admissible step was found at t = {time:.6g}, {where}")


class Selection:
    """Takes and gives float64, and calls the user's functions in `dtype`.

    The wanted rate is the warm start's, or without one zero. `inclusion` is the problem's own,
    unless it is that of its flux.
    """

    def __init__(
        self,
        problem: Problem,
        warm_start: WarmStart | None,
        dtype: torch.dtype,
        inclusion: Inclusion | None = None,
    ) -> None:
        self.problem, self.warm_start, self.dtype = problem, warm_start, dtype
        self._inclusion = inclusion or problem
        admissible = self._inclusion.specimen_set(dtype)
        self.eps = torch.finfo(dtype).eps
        self.jumps, self._chooses = jumps(admissible), offers_choice(admissible)
        self.pull = 4 * self.eps**0.5 if self.jumps else 1.0
        self._slopes: Slopes = []

    def scale_switches_at(self, points: Tensor, state: Tensor) -> None:
        if self.jumps:
            typed = points.to(self.dtype), state.to(self.dtype)
            self._slopes = measure_slopes(self._inclusion, *typed, Bands.ALL)

    def wanted(self, points: Tensor) -> Tensor:
        if self.warm_start is None or not self._chooses:
            return points.new_zeros(len(points), self.problem.dim)
        return self.warm_start(points)[1].nan_to_num(0, 0, 0)

    def __call__(
        self, rate: Tensor, state: Tensor, points: Tensor, wanted: Tensor, gamma: Tensor
    ) -> Tensor:
        excess = self.pull * (rate - wanted)
        z = wanted if self.pull == 1 else rate - excess
        z, state, points, gamma = (v.to(self.dtype) for v in (z, state, points, gamma))
        residual = scaled_graph_residual(
            self._inclusion, z, state, points, gamma, self._slopes, Bands.ALL
        )
        return finite_rows(excess + residual, "the residual", point=points, state=state)

    def inside(self, times: Tensor, starts: Tensor, ends: Tensor) -> Tensor:
        """Moves the times off the ends of their steps, where the data may jump."""
        inset = 2 * self.eps * ends + 1e-9 * (ends - starts)
        return times.maximum(starts + inset).minimum(ends - inset)
