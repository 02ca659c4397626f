"""What every problem answers for itself, so that the layers after it need not know its kind.

A point is a row that starts with the time. A `SpatialProblem` adds the place to it.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from types import MappingProxyType
from typing import Any, Protocol, Self

import torch
from torch import Tensor

from drpinn_fast.ops import modes
from drpinn_fast.problems.choices import Observations, Unknown, checked_unknowns
from drpinn_fast.problems.conditions import SideCondition
from drpinn_fast.problems.operators import Coefficients
from drpinn_fast.problems.scales import Scales
from drpinn_fast.sets import ConvexSet
from drpinn_fast.sets.values import Values, as_points, as_tensor

# The state and the rate at some points of a trial function whose network gives zero. None says
# that the network has to carry all of the state.
Unaided = Callable[[Scales, Tensor], tuple[Tensor, Tensor] | None]

# Points may lie this far outside, relatively, as rounding and finite differences put them.
_SLACK = 1e-3
MOST_STATES = 500


class Inclusion(Protocol):
    """What a problem shares with a condition on its flux."""

    def admissible(self, points: Tensor, state: Tensor, /) -> ConvexSet: ...

    def locating(self, points: Tensor, state: Tensor, /) -> AbstractContextManager[None]: ...

    def specimen_set(self, dtype: torch.dtype) -> ConvexSet: ...


class Problem:
    """The inclusion rate ∈ admissible(points, state), where the rate is ∂state/∂t - L state."""

    horizon: float
    dim: int  # of the state
    inputs = 1  # the coordinates of a point
    breaks: tuple[float, ...] = ()  # times at which the data jump, inside the horizon and in order
    unknowns: Mapping[str, Unknown] = MappingProxyType({})
    values: Mapping[str, Tensor] = MappingProxyType({})  # that its functions get for the unknowns
    observations: Observations | None = None
    is_optimization = False  # it leaves something to be chosen or fitted
    has_final_value = False  # one of its conditions gives the state at the horizon
    rate_is_velocity = True  # L is zero
    shares_operator = True  # L is the same for all components
    classical_solver: str  # its key in reference/refining.py
    least_sizes: Sequence[float] = (0.0,)  # against which errors are measured
    error_limit: float  # by default, for a solution to be called converged

    @property
    def is_open(self) -> bool:
        """This is the former name of `is_optimization`."""
        return self.is_optimization

    @property
    def conditions(self) -> list[SideCondition]:
        raise NotImplementedError

    def admissible(self, points: Tensor, state: Tensor, /) -> ConvexSet:
        raise NotImplementedError

    def locating(self, points: Tensor, state: Tensor, /) -> AbstractContextManager[None]:
        """A context in which an invalid set is reported with its time and place."""
        raise NotImplementedError

    def local(self, points: Tensor) -> Coefficients:
        """The coefficients of L at the points."""
        return Coefficients.laplacian(0.0, points[:, 1:])

    def initial_values(self, x: Tensor) -> Tensor:
        """The state at t = 0, (N, dim)."""
        raise NotImplementedError

    def scales(self, dtype: torch.dtype, unaided: Unaided) -> Scales:
        """The scales of the whole horizon."""
        raise NotImplementedError

    def given(
        self,
        values: Mapping[str, float | Tensor],
        horizon: float | None = None,
        start: Tensor | None = None,
    ) -> Self:
        """Returns a copy with its unknowns at these values, and nothing else left to choose."""
        closed = copy.copy(self)
        closed.values = {k: torch.as_tensor(v, dtype=torch.float64) for k, v in values.items()}
        closed.horizon, closed.is_optimization = horizon or self.horizon, False
        return closed

    def _set_unknowns(
        self,
        unknowns: Mapping[str, Unknown] | None,
        function: Callable[..., Any],
        name: str,
        arguments: int,
    ) -> None:
        self.unknowns = checked_unknowns(unknowns, function, name, arguments)
        self.values = {
            k: torch.tensor(u.guess, dtype=torch.float64) for k, u in self.unknowns.items()
        }

    def _set_observations(self, observations: Observations | None) -> None:
        if observations is None:
            return
        if not isinstance(observations, Observations):
            raise TypeError(f"observations must be a dr.Observations, got {observations!r}")
        self.observations, self.is_optimization = observations, True
        t, x = observations.t, observations.at
        if x.shape[1] != self.inputs - 1:
            wanted = f"at= of shape (N, {self.inputs - 1})" if self.inputs > 1 else "no at="
            raise ValueError(f"the observations of this problem take {wanted}")
        # Times that were rounded to float32 may pass the horizon by that much.
        for level, where in (
            ((2 * t / self.horizon - 1).abs()[:, 0], f"the horizon [0, {self.horizon:g}]"),
            (self.level(observations.points), "the domain"),
        ):
            if (level > 1 + 1e-6).any():
                row = int(level.argmax())
                raise ValueError(
                    f"observation {row}, at {observations.points[row].tolist()}, "
                    f"lies outside {where}"
                )
        observations.misses(self.initial_values(x))

    def _fitted_data(self) -> dict[str, Any]:
        """The part of `plain_data` that describes the unknowns and the observations."""
        return {
            "unknowns": {name: repr(unknown) for name, unknown in self.unknowns.items()} or None,
            "observations": self.observations and self.observations._digest(),
        }

    def _observed(self, state: Tensor) -> dict[str, Tensor]:
        """The part of `given_values` that probes what the observations measure."""
        if self.observations is None:
            return {}
        rows = torch.arange(len(self.observations.t)) % len(state)
        misses = self.observations.misses(state[rows].double())
        return {"of": misses[torch.arange(len(state)) % len(rows)]}

    def check_size(self) -> None:
        if self.dim > MOST_STATES:
            raise ValueError(
                f"the state has {self.dim} coordinates, and the solver takes at most "
                f"{MOST_STATES}: its memory grows as their square, and its time as their cube"
            )

    def plain_data(self) -> dict[str, Any]:
        """What tells it from other problems, apart from its functions."""
        raise NotImplementedError

    def given_values(self, points: Tensor) -> dict[str, Tensor]:
        """What its functions other than the right-hand side give at the points, by name."""
        return {}

    def typical_states(self, points: Tensor, spread: Tensor, speed: list[float]) -> Tensor:
        """States at which to probe the right-hand side, from numbers `spread` of order one."""
        raise NotImplementedError

    def points_at(self, times: Tensor, generator: torch.Generator) -> Tensor:
        """Float64 points at these times (N, 1), and at random places."""
        return times

    def specimen_set(self, dtype: torch.dtype) -> ConvexSet:
        """The admissible set at a few points and the initial state, which shows its kind."""
        # More rows than the state has coordinates, so that a result of shape (N,) is noticed.
        points = self.spread_points(self.dim + 6).to(dtype)
        return self.admissible(points, self.initial_values(points[:, 1:]))

    def spread_points(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Draws a point in each of `count` slices of the horizon; by default always the same."""
        generator = generator or torch.Generator().manual_seed(0)
        within = torch.rand(count, 1, dtype=torch.float64, generator=generator)
        shares = (torch.arange(count)[:, None] + within) / count
        return self.points_at(self.horizon * shares, generator)

    def even_places(self, count: int) -> Tensor:
        """Returns about `count` places that cover the domain evenly; one empty row for an ODE."""
        return torch.zeros(1, 0, dtype=torch.float64)

    def corners(self, start: float, length: float) -> tuple[Tensor, Tensor]:
        """The lower and upper corners of a box that holds most points of a window of time."""
        lower, upper = torch.tensor([[start], [start + length]], dtype=torch.float64)
        return lower, upper

    def level(self, points: Tensor) -> Tensor:
        """Returns (N,) numbers that are 0 at the centre of the domain and 1 on its boundary."""
        return points.new_zeros(len(points))

    def find_kink(self, field: Callable[[Tensor], Tensor], dtype: torch.dtype) -> Tensor | None:
        """A place where a function of points has a kink that L would differentiate, or None."""
        return None

    def points_from(self, t: Values, x: Values | None) -> Tensor:
        """The points at which a user calls a solution, in the user's dtype."""
        raise NotImplementedError

    def _times_from(self, t: Values) -> Tensor:
        times = as_points(t, "t")
        if times.ndim > 2 or (times.ndim == 2 and times.shape[1] != 1):
            raise ValueError(f"t must be a number, (N,) or (N, 1), got shape {tuple(times.shape)}")
        times = times.reshape(-1, 1)
        level = (2 * times / self.horizon - 1).abs()
        check_inside(level, times, f"t must lie in [0, {self.horizon:g}]")
        return times


def as_breaks(breaks: Values, horizon: float) -> tuple[float, ...]:
    times = as_tensor(breaks, "breaks").detach().double()
    if times.ndim > 1:
        raise ValueError(f"breaks must be a list of times, got shape {tuple(times.shape)}")
    for time in times.reshape(-1).tolist():
        if not 0 <= time <= horizon:
            raise ValueError(f"breaks must lie in [0, {horizon:g}], got {time:g}")
    return tuple(time for time in times.unique().tolist() if 0 < time < horizon)


def check_inside(level: Tensor, values: Tensor, rule: str) -> None:
    inside = level[:, 0] <= 1 + _SLACK
    if not modes.holds_throughout(inside):
        if modes.transformed():
            raise ValueError(rule)
        row = int(inside.int().argmin())
        raise ValueError(f"{rule}, but row {row} is {values[row].tolist()}")
