"""Values that the state must take at the ends of the horizon and on the boundary."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from drpinn_fast.problems.domains import Domain


class SideCondition:
    role = "initial"  # or "boundary": which of a Penalty's weights it takes

    def sample(
        self, count: int, generator: torch.Generator, dtype: torch.dtype
    ) -> tuple[Tensor, Tensor]:
        """Returns at most `count` points at which it applies, and the state that it asks for."""
        raise NotImplementedError


@dataclass(frozen=True)
class StateAt(SideCondition):
    time: float
    state: Tensor

    def sample(
        self, count: int, generator: torch.Generator, dtype: torch.dtype
    ) -> tuple[Tensor, Tensor]:
        return torch.full((1, 1), self.time, dtype=dtype), self.state.to(dtype)[None]


@dataclass(frozen=True)
class InitialProfile(SideCondition):
    region: Domain
    values: Callable[[Tensor], Tensor]

    def sample(
        self, count: int, generator: torch.Generator, dtype: torch.dtype
    ) -> tuple[Tensor, Tensor]:
        # The times are drawn, so that saved runs go on with the random numbers that they had.
        t = 0 * torch.rand(count, 1, dtype=torch.float64, generator=generator)
        points = torch.cat([t, self.region.sample(count, generator)], 1).to(dtype)
        return points, self.values(points[:, 1:])


@dataclass(frozen=True)
class BoundaryValues(SideCondition):
    region: Domain
    horizon: float
    values: Callable[[Tensor, Tensor], Tensor]
    has_flux: Callable[[Tensor], Tensor] | None = None  # at which places it does not apply

    role = "boundary"

    def sample(
        self, count: int, generator: torch.Generator, dtype: torch.dtype
    ) -> tuple[Tensor, Tensor]:
        t = self.horizon * torch.rand(count, 1, dtype=torch.float64, generator=generator)
        points = torch.cat([t, self.region.sample_boundary(count, generator)], 1).to(dtype)
        points = points if self.has_flux is None else points[~self.has_flux(points[:, 1:])]
        return points, self.values(points[:, :1], points[:, 1:])
