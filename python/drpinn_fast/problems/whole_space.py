"""A domain without a boundary, of which only what the diffusion can reach is solved."""

from collections.abc import Callable

import torch
from torch import Tensor

from drpinn_fast.problems.calling import EvaluationError, as_state
from drpinn_fast.problems.context import solver_torch
from drpinn_fast.problems.domains import Boxed, check_dimension
from drpinn_fast.problems.operators import Coefficients, euler_step
from drpinn_fast.sets import Box, ConvexSet
from drpinn_fast.sets.interface import unshifted
from drpinn_fast.sets.values import Values

_PATHS, _STEPS, _SAMPLING_STEPS = 4096, 64, 12
# Of the noise. The farthest of the paths then goes some 4.6 deviations, and the points of training
# lie somewhat wider than the process, and around its start too.
_BOUNDING_NOISE, _SAMPLING_NOISE, _HEAD_START = 1.25, 1.1, 0.1
_DEVIATIONS = 4.0  # from `near` to the box, for the weight of an error
_LEAST_SIDE = 1e-2  # of the longest, along an axis that the process never leaves
_MOST_TAKEN_BACK = 200  # in one step, of the paths that end where a coefficient is undefined


class WholeSpace:
    """All of space. The solution is found, and checked, for the places `near`.

    It can be evaluated as far from there as the operator's diffusion gets within the horizon.

    Args:
        near: a point, (n,), or a bounded `dr.Box`.

    Examples:
        >>> import drpinn_fast as dr
        >>> len(dr.WholeSpace([0.0] * 20).lower)
        20
    """

    @solver_torch()
    def __init__(self, near: Values | ConvexSet) -> None:
        self.near = near
        if not isinstance(near, ConvexSet):
            self.lower = self.upper = as_state(near, "near")
        elif not isinstance(unshifted(near), Box):
            raise TypeError(f"near must be a point or a Box, got {near!r}")
        else:
            axes = torch.eye(near.dim or 1, dtype=torch.float64)
            if near.project(axes[0]).ndim != 1:
                raise ValueError("near must be one Box, not a batch of them")
            try:
                self.lower, self.upper = (near.support_point(s * axes).diagonal() for s in (-1, 1))
            except ValueError:
                raise ValueError("near must be bounded") from None
        check_dimension(len(self.lower))


class Reach(Boxed):
    """The box that the process hardly ever leaves, when it runs from `near` at the horizon to 0."""

    has_boundary = False
    outside = "x must be within the diffusion's reach of `near`, which you may widen"

    def __init__(
        self,
        space: WholeSpace,
        local: Callable[[Tensor, Tensor], Coefficients],
        horizon: float,
        *,
        is_constant: bool,
    ) -> None:
        self.near, self._local, self._horizon = Boxed(space.lower, space.upper), local, horizon
        self._sampling_steps = 1 if is_constant else _SAMPLING_STEPS
        generator = torch.Generator().manual_seed(0)
        x, lower, upper = self.near.sample(_PATHS, generator), space.lower, space.upper
        x[::2] = upper.where(x[::2] > self.near.center, lower)
        t, step = x.new_full((_PATHS, 1), horizon), horizon / _STEPS
        here = local(t - step / 2, x)
        for _ in range(_STEPS):
            noise = torch.randn(_PATHS, here.spread.shape[-1], dtype=x.dtype, generator=generator)
            t = (t - step).clamp(min=step)
            moved = euler_step(here, x, step, _BOUNDING_NOISE * noise)
            x, here = self._defined(t - step / 2, moved, x)
            lower, upper = lower.minimum(x.amin(0)), upper.maximum(x.amax(0))
        if not (upper > lower).any():
            raise ValueError("the operator never leaves `near`, so give a Box there")
        pad = (upper == lower) * _LEAST_SIDE * (upper - lower).max()
        super().__init__(lower - pad, upper + pad)

    def _defined(self, t: Tensor, x: Tensor, before: Tensor) -> tuple[Tensor, Coefficients]:
        """Takes back steps that overshoot, such as a variance's past zero."""
        for _ in range(_MOST_TAKEN_BACK):
            try:
                return x, self._local(t, x)
            except EvaluationError as error:
                x[error.row] = before[error.row]
        return before, self._local(t, before)

    def importance(self, x: Tensor) -> Tensor:
        near = self.near
        below = (near.lower - x).relu() / (near.lower - self.lower).clamp(min=1e-300)
        above = (x - near.upper).relu() / (self.upper - near.upper).clamp(min=1e-300)
        return (-(_DEVIATIONS**2) / 2 * (below + above).square().sum(1, keepdim=True)).exp()

    def places_at(self, times: Tensor, generator: torch.Generator) -> Tensor:
        x, steps = self.near.sample(len(times), generator), self._sampling_steps
        duration = ((1 + _HEAD_START) * self._horizon - times) / steps
        for step in range(steps):
            t = times.lerp(times.new_tensor(self._horizon), 1 - (step + 0.5) / steps)
            here = self._local(t, x)
            noise = torch.randn(len(x), here.spread.shape[-1], dtype=x.dtype, generator=generator)
            x = euler_step(here, x, duration, _SAMPLING_NOISE * noise).clamp(self.lower, self.upper)
        return x

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        return self.places_at(torch.zeros(count, 1, dtype=torch.float64), generator)

    def cover(self, count: int) -> Tensor:
        is_point = torch.equal(self.near.lower, self.near.upper)
        return self.near.cover(1 if is_point else count)
