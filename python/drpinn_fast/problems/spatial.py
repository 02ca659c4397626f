"""What only a PDE has: a domain, an operator L, and values at the start and on the boundary."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from drpinn_fast.problems.base import Problem, as_breaks, check_inside
from drpinn_fast.problems.calling import as_column, call, positive_number
from drpinn_fast.problems.conditions import BoundaryValues, InitialProfile, SideCondition
from drpinn_fast.problems.domains import MOST_GRIDDED, Boxed, Domain, as_domain
from drpinn_fast.problems.fluxes import Flux, FluxInclusion
from drpinn_fast.problems.operators import Coefficients, Operator
from drpinn_fast.problems.regions import Region
from drpinn_fast.problems.smoothness import find_kink
from drpinn_fast.problems.switch_scaling import scaled_graph_residual
from drpinn_fast.problems.whole_space import Reach, WholeSpace
from drpinn_fast.sets import ConvexSet
from drpinn_fast.sets.values import Values, as_points, as_tensor

_DEVIATIONS = 2  # of a diffusion's places, within which most of them lie


class SpatialProblem(Problem):
    """A problem whose points are rows (t, x). A subclass gives the inclusion and its scales."""

    dim = 1
    error_limit = 1e-2
    rate_is_velocity = False
    space_dim: int
    region: Domain  # where x lies
    conductivities: Tensor  # typical ones, (components, n)
    diffusivity = 0.0  # if L is that multiple of the Laplacian
    boundary: Any = None
    flux: FluxInclusion | None = None
    misfit = ""  # why no smooth function meets all of its initial and boundary values

    def __init__(
        self,
        u0: Callable[[Tensor], Any],
        domain: ConvexSet | Region | WholeSpace,
        horizon: float,
        operator: Operator,
        boundary: Values | Callable[[Tensor, Tensor], Any] | Flux = 0.0,
        breaks: Values = (),
    ) -> None:
        self.u0, self.domain, self.boundary = u0, domain, boundary
        self.horizon = positive_number(horizon, "horizon")
        self.breaks = as_breaks(breaks, self.horizon)
        self.operator, self.diffusivity = operator, operator.diffusivity
        try:
            self._lay_out(torch.float64)
        except TypeError:  # written for a float32 recipe, perhaps; solve says so if it is not
            self._lay_out(torch.float32)

    @torch.no_grad()
    def _lay_out(self, dtype: torch.dtype) -> None:
        domain: Any = self.domain
        boundary, generator = self.boundary, torch.Generator().manual_seed(0)
        is_whole = isinstance(domain, WholeSpace)
        region = Boxed(domain.lower, domain.upper) if is_whole else as_domain(domain)
        x = region.sample(512, generator).to(dtype)
        first = as_tensor(call(self.u0, "u0", x), "the result of u0")
        self.dim = first.shape[1] if first.ndim == 2 else 1
        self.space_dim, self.inputs = x.shape[1], 1 + x.shape[1]
        self.classical_solver = "grid" if x.shape[1] <= MOST_GRIDDED else "simulation"
        self.initial_values(x)

        def given(t: Tensor, x: Tensor) -> Coefficients:
            local = self.operator.given(t.to(dtype), x.to(dtype), self.dim)
            return Coefficients(local.spread.double(), local.drift.double())

        if is_whole:
            if not isinstance(boundary, int | float) or boundary:
                raise ValueError("a WholeSpace has no boundary, so give it none")
            region = Reach(domain, given, self.horizon, is_constant=self.operator.is_constant)
            boundary = Flux(self._initial_flux) if x.shape[1] <= MOST_GRIDDED else 0.0
        self.region = region
        self._values = boundary.elsewhere if isinstance(boundary, Flux) else boundary
        if isinstance(boundary, Flux):
            self.flux = FluxInclusion(boundary, region, self.initial_values)
            self.flux.specimen_set(dtype)
        self._is_held = not (is_whole or (self.flux and self.flux.is_everywhere))
        points = self.spread_points(512)
        self.conductivities = given(points[:, :1], points[:, 1:]).spread.square().sum(-1).mean(0)
        if not self.conductivities.any():
            raise ValueError("volatility must not be zero everywhere")
        self.shares_operator = len(self.conductivities) == 1
        self.misfit = self._misfit(dtype)

    @property
    def conditions(self) -> list[SideCondition]:
        has_flux = self.flux.applies if self.flux else None
        held = BoundaryValues(self.region, self.horizon, self.boundary_values, has_flux)
        return [InitialProfile(self.region, self.initial_values), *[held] * self._is_held]

    def initial_values(self, x: Tensor) -> Tensor:
        return as_column(call(self.u0, "u0", x), "u0", x[:, :1].expand(-1, self.dim), x=x)

    def boundary_values(self, t: Tensor, x: Tensor) -> Tensor:
        given, like = self._values, t.expand(-1, self.dim)
        if callable(given):
            given = call(given, "boundary", t, x)
        elif (given := as_tensor(given, "boundary")).shape == (self.dim,):
            given = given.expand_as(like)
        return as_column(given, "boundary", like, t=t, x=x)

    @torch.no_grad()
    def local(self, points: Tensor) -> Coefficients:
        box = self.region.lower, self.region.upper
        return self.operator.local(points[:, :1], points[:, 1:], self.dim, box)

    def _initial_flux(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """Where a WholeSpace is cut off, the flux stays that of u0, which starts no layer there."""
        lower, upper = self.region.lower.to(x), self.region.upper.to(x)
        hops = torch.diag(torch.finfo(x.dtype).eps ** 0.4 * (upper - lower))
        ends = [((x + hop).minimum(upper), (x - hop).maximum(lower)) for hop in hops]
        slopes = [
            (self.initial_values(a) - self.initial_values(b)) / (a - b).sum(1, keepdim=True)
            for a, b in ends
        ]
        normals = self.region.normals(x)[:, None, :, None]
        conormals = self.operator.given(t, x, self.dim).conductivity @ normals
        return (conormals[..., 0] * torch.stack(slopes, -1)).sum(-1)

    def _on_flux(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """Points of the flux's boundary at these times, and u0 there."""
        assert self.flux
        x = self.flux.places[torch.arange(len(t)) % len(self.flux.places)].to(t)
        return torch.cat([t, x], 1), self.initial_values(x)

    def points_at(self, times: Tensor, generator: torch.Generator) -> Tensor:
        return torch.cat([times, self.region.places_at(times, generator)], 1)

    def even_places(self, count: int) -> Tensor:
        return self.region.cover(count)

    def corners(self, start: float, length: float) -> tuple[Tensor, Tensor]:
        region, (first, last) = self.region, super().corners(start, length)
        lower, upper = region.lower, region.upper
        if not region.has_boundary:  # its box is mostly empty
            places = region.sample(4096, torch.Generator().manual_seed(0))
            deviation, mean = torch.std_mean(places, 0)
            half = (_DEVIATIONS * deviation).maximum(1e-2 * (upper - lower))
            lower, upper = mean - half, mean + half
        return torch.cat([first, lower]), torch.cat([last, upper])

    def level(self, points: Tensor) -> Tensor:
        return self.region.level(points[:, 1:])[:, 0]

    def find_kink(self, field: Callable[[Tensor], Tensor], dtype: torch.dtype) -> Tensor | None:
        return find_kink(field, self.region, self.horizon, dtype)

    def given_values(self, points: Tensor) -> dict[str, Tensor]:
        t, x = points[:, :1], points[:, 1:]
        values = {"domain": self.region.level(x), "u0": self.initial_values(x)}
        if not self.diffusivity:
            local = self.operator.given(t, x, self.dim)
            mixed = local.spread.mT @ x.cos()[:, None, :, None]  # the matrices would be large
            values["conductivity"] = mixed.square().sum((2, 3))
            values["drift"] = local.drift + 0 * t[:, None]
        if self.flux:
            edge, u = self._on_flux(t)
            u = u + t / self.horizon
            miss = scaled_graph_residual(self.flux, t.cos() + u, u, edge, 1.0)
            values |= {"flux": torch.cat([miss, edge], 1)}
        return values | self._observed(values["u0"]) | {"boundary": self.boundary_values(t, x)}

    def typical_states(self, points: Tensor, spread: Tensor, speed: list[float]) -> Tensor:
        size = self.initial_values(points[:, 1:]).abs().max().item()
        return spread * (size or speed[0] * self.horizon)

    def points_from(self, t: Values, x: Values | None) -> Tensor:
        times = self._times_from(t)
        if x is None:
            raise TypeError("the solution of a parabolic inclusion takes t and x")
        places, dim = as_points(x, "x"), self.space_dim
        if places.ndim not in (1, 2) or places.shape[-1] != dim:
            raise ValueError(f"x must have shape (N, {dim}), got {tuple(places.shape)}")
        places = places.reshape(-1, dim)
        if len(times) != len(places) and 1 not in (len(times), len(places)):
            raise ValueError(f"t and x must have as many rows, got {len(times)} and {len(places)}")
        check_inside(self.region.level(places.detach()), places, self.region.outside)
        typed = [v for v, own in ((times, t), (places, x)) if isinstance(own, Tensor | np.ndarray)]
        like = max(typed, key=lambda v: v.element_size(), default=times)
        count = len(places) if len(times) == 1 else len(times)
        return torch.cat([v.to(like).expand(count, -1) for v in (times, places)], 1)

    def _misfit(self, dtype: torch.dtype) -> str:
        if not self._is_held:
            return ""
        generator = torch.Generator().manual_seed(0)
        edge = self.conditions[1].sample(512, generator, dtype)[0][:, 1:]
        size = self.initial_values(self.region.sample(512, generator).to(dtype)).abs().max()
        given, wanted = self.initial_values(edge), self.boundary_values(0 * edge[:, :1], edge)
        row, column = divmod(int((given - wanted).abs().argmax()), self.dim)
        if (given - wanted)[row, column].abs() <= 1e-4 * size:
            return ""
        place = ", ".join(f"{value:.4g}" for value in edge[row].tolist())
        return (
            f"u0 disagrees with the boundary values: at x = ({place}) u0 is "
            f"{given[row, column]:.4g} and the boundary is {wanted[row, column]:.4g}"
        )
