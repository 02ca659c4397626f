"""Parabolic differential inclusions."""

import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from drpinn_fast.problems.base import Problem, Unaided, as_breaks, check_inside
from drpinn_fast.problems.calling import as_column, as_set, call, locating, positive_number
from drpinn_fast.problems.choices import Observations, Unknown
from drpinn_fast.problems.conditions import BoundaryValues, InitialProfile, SideCondition
from drpinn_fast.problems.context import plain_torch
from drpinn_fast.problems.domains import MOST_GRIDDED, Boxed, Domain, as_domain
from drpinn_fast.problems.fluxes import Flux, FluxInclusion
from drpinn_fast.problems.operators import Coefficients, Diffusion, Operator
from drpinn_fast.problems.probing import drift_jacobians
from drpinn_fast.problems.regions import Region
from drpinn_fast.problems.scales import Scales
from drpinn_fast.problems.switch_scaling import measure_slopes, scaled_graph
from drpinn_fast.problems.whole_space import Reach, WholeSpace
from drpinn_fast.sets import ConvexSet
from drpinn_fast.sets.graph import Graph
from drpinn_fast.sets.interface import graph_residual
from drpinn_fast.sets.values import Values, as_points, as_tensor

# Where the ansatz alone nearly solves the problem, the network's unit is this share of the state's.
_LEAST_SPEED = 1e-3


class ParabolicInclusion(Problem):
    """u_t - L u ∈ reaction(t, x, u) in `domain`, from u0(x), until the `horizon`.

    Args:
        reaction: a function of t (N, 1), x (N, n) and u (N, m) that gives a set or a tensor.
        u0: a function of x that gives (N, m). It may have kinks, or disagree with the boundary.
        domain: a `Box`, `Ball`, `Ellipsoid`, `Polytope`, `Region` or `WholeSpace`, of at most 256
            dimensions.
        horizon: the last time.
        diffusivity: short for `operator=dr.Diffusion(diffusivity)`. Default: 1.0.
        boundary: the value of u there, as a number, (m,) or a function of (t, x); or a `Flux`.
            Default: 0.0.
        breaks: times at which the data jump, such as both ends of a very short pulse. Default: ().
        operator: L, as a `Diffusion` or an `Ito`; by default the Laplacian.
        unknowns: names of numbers that `reaction` takes by keyword, each with its `Unknown`.
            Default: None.
        observations: the `Observations` to which those are fitted. Default: None.

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.ParabolicInclusion(lambda t, x, u: -dr.Sign(u), lambda x: 1.0, dr.Box(0, 1), 0.3).dim
        1
    """

    dim = 1
    error_limit = 1e-2
    region: Domain

    @plain_torch()
    def __init__(
        self,
        reaction: Callable[[Tensor, Tensor, Tensor], Any],
        u0: Callable[[Tensor], Any],
        domain: ConvexSet | Region | WholeSpace,
        horizon: float,
        *,
        diffusivity: float = 1.0,
        boundary: Values | Callable[[Tensor, Tensor], Any] | Flux = 0.0,
        breaks: Values = (),
        operator: Operator | None = None,
        unknowns: Mapping[str, Unknown] | None = None,
        observations: Observations | None = None,
    ) -> None:
        for name, function, arguments in (("reaction", reaction, "t, x, u"), ("u0", u0, "x")):
            if not callable(function):
                raise TypeError(f"{name} must be a function of ({arguments}), got {function!r}")
        if operator is not None and not isinstance(operator, Operator):
            raise TypeError(f"operator must be a dr.Diffusion or a dr.Ito, got {operator!r}")
        if operator is not None and diffusivity != 1:
            raise ValueError("give diffusivity or operator, but not both")
        self.reaction, self.u0, self.domain, self.boundary = reaction, u0, domain, boundary
        self.horizon = positive_number(horizon, "horizon")
        self.breaks = as_breaks(breaks, self.horizon)
        self.operator = operator or Diffusion(positive_number(diffusivity, "diffusivity"))
        self.diffusivity = self.operator.diffusivity
        self._set_unknowns(unknowns, reaction, "reaction", 3)
        if bool(self.unknowns) != (observations is not None):
            raise ValueError("a parabolic inclusion takes unknowns and observations together")
        try:
            self._lay_out(torch.float64)
        except TypeError:  # written for a float32 recipe, perhaps; solve says so if it is not
            self._lay_out(torch.float32)
        self._set_observations(observations)

    @torch.no_grad()
    def _lay_out(self, dtype: torch.dtype) -> None:
        domain, boundary, generator = self.domain, self.boundary, torch.Generator().manual_seed(0)
        is_whole = isinstance(domain, WholeSpace)
        region = (
            Boxed(domain.lower, domain.upper)
            if isinstance(domain, WholeSpace)
            else as_domain(domain)
        )
        x = region.sample(512, generator).to(dtype)
        first = as_tensor(call(self.u0, "u0", x), "the result of u0")
        self.dim, self.inputs = first.shape[1] if first.ndim == 2 else 1, 1 + x.shape[1]
        self.classical_solver = "grid" if x.shape[1] <= MOST_GRIDDED else "simulation"
        self.initial_values(x)

        def given(t: Tensor, x: Tensor) -> Coefficients:
            local = self.operator.given(t.to(dtype), x.to(dtype), self.dim)
            return Coefficients(local.spread.double(), local.drift.double())

        if isinstance(domain, WholeSpace):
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
        conormals = (
            self.operator.given(t, x, self.dim).conductivity
            @ self.region.normals(x)[:, None, :, None]
        )
        return (conormals[..., 0] * torch.stack(slopes, -1)).sum(-1)

    def admissible(self, points: Tensor, u: Tensor) -> ConvexSet:
        return as_set(
            call(self.reaction, "reaction", points[:, :1], points[:, 1:], u, **self.values),
            "reaction",
            u,
        )

    def locating(self, points: Tensor, u: Tensor) -> AbstractContextManager[None]:
        return locating("reaction", t=points[:, :1], x=points[:, 1:], u=u)

    @torch.no_grad()
    def scales(self, dtype: torch.dtype, unaided: Unaided) -> Scales:
        """The speed is what is left for the network to do: the ansatz's residual without it."""
        sides = self.region.upper - self.region.lower
        slowest_mode = math.pi**2 * (self.conductivities / sides**2).sum(1).min().item()
        time = min(self.horizon, 1 / slowest_mode) if self._is_held else self.horizon
        scales = Scales(0.0, self.horizon, time, min(self.horizon / 20, time / 5), [1.0] * self.dim)
        points = self.spread_points(4096).to(dtype)
        aid = unaided(scales, points)
        u, rate = aid or (
            self.initial_values(points[:, 1:]),
            points.new_zeros(len(points), self.dim),
        )
        slopes = measure_slopes(self, points, u)
        with self.locating(points, u):
            left = graph_residual(
                self.admissible(points, u), rate, scaled_graph(scales.gamma, slopes)
            )
        speed = _rms(left).maximum(_LEAST_SPEED * u.abs().amax(0).double() / time)
        if aid is None:
            speed = self._likely_size(points, u, left, time) / time
        speed = speed.where(speed > 0, speed.max().item() or 1 / time)
        return replace(scales, speed=speed.tolist(), slopes=slopes)

    def _likely_size(self, points: Tensor, u0: Tensor, source: Tensor, time: float) -> Tensor:
        """Of each component: that of the data, or of what a source or a flux adds in this time."""
        far = (_rms(source) + _rms(u0) / time).max().item() or 1.0
        slopes = drift_jacobians(self, points[::8], u0[::8], u0.new_full((self.dim,), far))
        lasting = (1 / _rms(slopes.diagonal(0, 1, 2))).clamp(max=time)
        sizes = [_rms(u0), source.abs().mean(0) * lasting]
        sizes += [_rms(c.sample(512, torch.Generator(), u0.dtype)[1]) for c in self.conditions[1:]]
        if self.flux and self.region.has_boundary:
            edge, state = self._on_flux(points[:, :1])
            with self.flux.locating(edge, state):
                given = graph_residual(self.flux.admissible(edge, state), 0 * state, Graph(1.0))
            sizes.append(given.abs().mean(0) * (time / self.conductivities.amax(1)).sqrt() / 10)
        return torch.stack(sizes).amax(0)

    def _on_flux(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """Points of the flux's boundary at these times, and u0 there."""
        assert self.flux
        x = self.flux.places[torch.arange(len(t)) % len(self.flux.places)].to(t)
        return torch.cat([t, x], 1), self.initial_values(x)

    def plain_data(self) -> dict[str, Any]:
        return {
            "kind": "ParabolicInclusion",
            "horizon": self.horizon,
            "dimension": self.inputs - 1,
            "diffusivity": self.diffusivity,
            "breaks": list(self.breaks) or None,
            "components": self.dim if self.dim > 1 else None,
            "boundary": "none" if not self.region.has_boundary else "flux" if self.flux else None,
        } | self._fitted_data()

    def given_values(self, points: Tensor) -> dict[str, Tensor]:
        t, x = points[:, :1], points[:, 1:]
        values = {"domain": self.region.level(x), "u0": self.initial_values(x)}
        if not self.diffusivity:
            local = self.operator.given(t, x, self.dim)
            mixed = local.spread.mT @ x.cos()[:, None, :, None]  # the matrices would be large
            values |= {
                "conductivity": mixed.square().sum((2, 3)),
                "drift": local.drift + 0 * t[:, None],
            }
        if self.flux:
            edge, u = self._on_flux(t)
            u = u + t / self.horizon
            with self.flux.locating(edge, u):
                miss = graph_residual(self.flux.admissible(edge, u), t.cos() + u, Graph(1.0))
            values |= {"flux": torch.cat([miss, edge], 1)}
        return (
            values
            | self._observed(values["u0"])
            | {"boundary": self.boundary_values(t, points[:, 1:])}
        )

    def typical_states(self, points: Tensor, spread: Tensor, speed: list[float]) -> Tensor:
        size = self.initial_values(points[:, 1:]).abs().max().item()
        return spread * (size or speed[0] * self.horizon)

    def points_from(self, t: Values, x: Values | None) -> Tensor:
        times = self._times_from(t)
        if x is None:
            raise TypeError("the solution of a parabolic inclusion takes t and x")
        places, dim = as_points(x, "x"), self.inputs - 1
        if places.ndim not in (1, 2) or places.shape[-1] != dim:
            raise ValueError(f"x must have shape (N, {dim}), got {tuple(places.shape)}")
        places = places.reshape(-1, dim)
        if len(times) != len(places) and 1 not in (len(times), len(places)):
            raise ValueError(f"t and x must have as many rows, got {len(times)} and {len(places)}")
        check_inside(self.region.level(places.detach()), places, self.region.outside)
        typed = [
            v for v, given in ((times, t), (places, x)) if isinstance(given, Tensor | np.ndarray)
        ]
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


def _rms(values: Tensor) -> Tensor:
    return values.square().mean(0).sqrt().double()
