"""Where the residual is measured at each step."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from drpinn_fast.problems import Problem
from drpinn_fast.problems.calling import whole_number
from drpinn_fast.sets.values import Values, as_tensor


@dataclass
class Draw:
    """What a sampler may use. Points are float64 rows (t,) or (t, x)."""

    problem: Problem
    start: float
    length: float
    generator: torch.Generator
    step: int = 0
    # The state and the residual of the network in training, at any points.
    inspect: Callable[[Tensor], tuple[Tensor, Tensor]] | None = None
    memory: dict[str, Tensor] = field(default_factory=dict)  # kept between steps, and checkpointed

    def random(self, count: int) -> Tensor:
        return torch.rand(count, 1, dtype=torch.float64, generator=self.generator)

    def at(self, fractions: Tensor) -> Tensor:
        """Points at these fractions (N, 1) of the time span, and at uniform places."""
        return self.problem.points_at(self.start + self.length * fractions, self.generator)


@dataclass(frozen=True)
class _Counted:
    count: int

    def __post_init__(self) -> None:
        whole_number(self.count, "count", 1)


@dataclass(frozen=True)
class Uniform(_Counted):
    """A sampler: fresh uniform points at each step.

    Args:
        count: of points in a step.

    Examples:
        >>> import drpinn_fast as dr
        >>> settings = dr.Recipe(sampler=dr.Uniform(2000))
    """

    def __call__(self, draw: Draw) -> Tensor:
        return draw.at(draw.random(self.count))


@dataclass(frozen=True)
class Stratified(_Counted):
    """A sampler: fresh points at each step, one in each slice of time.

    Args:
        count: of points, and of slices.
        bias: above 1 it favours early times. Default: 1.0.

    Examples:
        >>> import drpinn_fast as dr
        >>> settings = dr.Recipe(sampler=dr.Stratified(256, bias=2.0))
    """

    bias: float = 1.0

    def __call__(self, draw: Draw) -> Tensor:
        slices = torch.arange(self.count)[:, None]
        return draw.at(((slices + draw.random(self.count)) / self.count) ** self.bias)


@dataclass(frozen=True)
class Equispaced(_Counted):
    """A sampler: the same times at each step, both ends included.

    Args:
        count: of points in a step.

    Examples:
        >>> import drpinn_fast as dr
        >>> settings = dr.Recipe(sampler=dr.Equispaced(100))
    """

    def __call__(self, draw: Draw) -> Tensor:
        return draw.at(torch.linspace(0, 1, self.count, dtype=torch.float64)[:, None])


class Points:
    """A sampler: your own points at each step.

    Args:
        points: times, (N,) or (N, 1), or rows (t, x) for a PDE, (N, 1 + n).

    Examples:
        >>> import torch, drpinn_fast as dr
        >>> settings = dr.Recipe(sampler=dr.Points(torch.linspace(0, 1, 50) ** 2))
    """

    def __init__(self, points: Values) -> None:
        points = as_tensor(points, "points").detach().double().cpu()
        self.points = points[:, None] if points.ndim == 1 else points

    def __call__(self, draw: Draw) -> Tensor:
        points, problem = self.points, draw.problem
        if points.ndim != 2 or not len(points) or points.shape[1] != problem.inputs:
            raise ValueError(
                f"points must have shape (N, {problem.inputs}), got {tuple(points.shape)}"
            )
        inside = (points[:, 0] >= 0) & (points[:, 0] <= problem.horizon * (1 + 1e-6))
        inside &= problem.level(points) <= 1 + 1e-6
        if not inside.all():
            row = int(inside.int().argmin())
            raise ValueError(f"points must lie in the problem's domain; row {row} does not")
        return points


@dataclass(frozen=True)
class _Adaptive(_Counted):
    fraction: float = 0.3
    pool: int = 4000
    candidates: int = 20_000
    refresh: int = 500
    clearance: float = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number(self.refresh, "refresh", 1)
        whole_number(self.candidates, "candidates", whole_number(self.pool, "pool", 1))
        if not (0 <= self.fraction <= 1 and 0 <= self.clearance < 0.5):
            raise ValueError("fraction must be in [0, 1], and clearance in [0, 0.5)")

    def _hardness(self, state: Tensor, residual: Tensor) -> Tensor:
        raise NotImplementedError

    def __call__(self, draw: Draw) -> Tensor:
        if draw.step % self.refresh == 0 or "pool" not in draw.memory:
            assert draw.inspect is not None
            points = draw.at(draw.random(self.candidates))
            level = draw.problem.level(points)
            points = points[level <= max(1 - 2 * self.clearance, level.min().item())]
            hardness = self._hardness(*draw.inspect(points))
            draw.memory["pool"] = points[hardness.topk(min(self.pool, len(points))).indices]
        pool, hard = draw.memory["pool"], round(self.fraction * self.count)
        chosen = pool[torch.randint(len(pool), (hard,), generator=draw.generator)]
        return torch.cat([draw.at(draw.random(self.count - hard)), chosen])


@dataclass(frozen=True)
class FrontFocused(_Adaptive):
    """The paper's sampler: uniform points, and a share from where the state is nearest zero.

    Args:
        count: of points in a step.
        fraction: of those, that come from the pool. Default: 0.3.
        pool: how many of the candidates are kept. Default: 4000.
        candidates: uniform points that are ranked. Default: 20000.
        refresh: the steps between two rankings. Default: 500.
        clearance: candidates this near the boundary, relatively, are dropped. Default: 0.05.

    Examples:
        >>> import drpinn_fast as dr
        >>> settings = dr.Recipe(sampler=dr.FrontFocused(2000, fraction=0.5))
    """

    def _hardness(self, state: Tensor, residual: Tensor) -> Tensor:
        return -state.norm(dim=-1)


@dataclass(frozen=True)
class ResidualBased(_Adaptive):
    """A sampler: uniform points, and a share from where the residual is largest (RAR).

    Args:
        count: of points in a step.
        fraction: of those, that come from the pool. Default: 0.3.
        pool: how many of the candidates are kept. Default: 4000.
        candidates: uniform points that are ranked. Default: 20000.
        refresh: the steps between two rankings. Default: 500.
        clearance: candidates this near the boundary, relatively, are dropped. Default: 0.05.

    Examples:
        >>> import drpinn_fast as dr
        >>> settings = dr.Recipe(sampler=dr.ResidualBased(2000, refresh=100))
    """

    def _hardness(self, state: Tensor, residual: Tensor) -> Tensor:
        return residual.norm(dim=-1)
