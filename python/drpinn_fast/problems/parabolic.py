"""Parabolic differential inclusions."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from drpinn_fast.problems.base import Problem, Unaided, as_breaks, check_inside
from drpinn_fast.problems.calling import as_column, as_set, call, locating, positive_number
from drpinn_fast.problems.conditions import BoundaryValues, InitialProfile, SideCondition
from drpinn_fast.problems.context import plain_torch
from drpinn_fast.problems.domains import Domain, as_domain
from drpinn_fast.problems.gauge import gauged, measure_slopes
from drpinn_fast.problems.scales import Scales
from drpinn_fast.sets import ConvexSet
from drpinn_fast.sets.interface import graph_residual
from drpinn_fast.sets.values import Values, as_points

# Where the ansatz alone nearly solves the problem, the network's unit is this share of the state's.
_LEAST_SPEED = 1e-3


class ParabolicInclusion(Problem):
    """u_t - diffusivity Δu ∈ reaction(t, x, u) in `domain`, from u0(x), with `boundary` values.

    t, u and u0(x) have shape (N, 1), and x has shape (N, n) for n = 1, 2 or 3. `boundary` is a
    number, or a smooth function of (t, x) that is defined throughout the domain. `breaks` lists
    times at which the reaction jumps, such as both ends of a very short pulse.
    """

    dim = 1
    classical_solver = "grid"
    error_limit = 1e-2
    region: Domain

    @plain_torch()
    def __init__(
        self,
        reaction: Callable[[Tensor, Tensor, Tensor], Any],
        u0: Callable[[Tensor], Any],
        domain: ConvexSet,
        horizon: float,
        *,
        diffusivity: float = 1.0,
        boundary: float | Callable[[Tensor, Tensor], Any] = 0.0,
        breaks: Values = (),
    ) -> None:
        for name, function, arguments in (("reaction", reaction, "t, x, u"), ("u0", u0, "x")):
            if not callable(function):
                raise TypeError(f"{name} must be a function of ({arguments}), got {function!r}")
        self.reaction, self.u0, self.boundary = reaction, u0, boundary
        self.domain, self.region = domain, as_domain(domain)
        self.horizon = positive_number(horizon, "horizon")
        self.breaks = as_breaks(breaks, self.horizon)
        self.diffusivity = positive_number(diffusivity, "diffusivity")
        self.inputs = 1 + len(self.region.lower)
        try:
            self._check_compatibility(torch.float64)
        except TypeError:  # written for a float32 recipe, perhaps; solve says so if it is not
            self._check_compatibility(torch.float32)

    @property
    def conditions(self) -> list[SideCondition]:
        return [
            InitialProfile(self.region, self.initial_values),
            BoundaryValues(self.region, self.horizon, self.boundary_values),
        ]

    def initial_values(self, x: Tensor) -> Tensor:
        return as_column(call(self.u0, "u0", x), "u0", x[:, :1], x=x)

    def boundary_values(self, t: Tensor, x: Tensor) -> Tensor:
        given = call(self.boundary, "boundary", t, x) if callable(self.boundary) else self.boundary
        return as_column(given, "boundary", t, t=t, x=x)

    def admissible(self, points: Tensor, u: Tensor) -> ConvexSet:
        return as_set(
            call(self.reaction, "reaction", points[:, :1], points[:, 1:], u), "reaction", u
        )

    def locating(self, points: Tensor, u: Tensor) -> AbstractContextManager[None]:
        return locating("reaction", t=points[:, :1], x=points[:, 1:], u=u)

    @torch.no_grad()
    def scales(self, dtype: torch.dtype, unaided: Unaided) -> Scales:
        """The speed is what is left for the network to do: the ansatz's residual without it."""
        sides = self.region.upper - self.region.lower
        slowest_mode = self.diffusivity * math.pi**2 * sides.pow(-2).sum().item()
        time = min(self.horizon, 1 / slowest_mode)
        scales = Scales(0.0, self.horizon, time, min(self.horizon / 20, time / 5), [1.0])
        points = self.spread_points(4096).to(dtype)
        u, rate = unaided(scales, points)
        slopes = measure_slopes(self, points, u)
        with self.locating(points, u):
            left = graph_residual(self.admissible(points, u), rate, gauged(scales.gamma, slopes))
        speed = max(left.square().mean().sqrt().item(), _LEAST_SPEED * u.abs().max().item() / time)
        return replace(scales, speed=[speed or 1 / time], slopes=slopes)

    def plain_data(self) -> dict[str, Any]:
        return {
            "kind": "ParabolicInclusion",
            "horizon": self.horizon,
            "dimension": self.inputs - 1,
            "diffusivity": self.diffusivity,
            "breaks": list(self.breaks) or None,
        }

    def given_values(self, points: Tensor) -> dict[str, Tensor]:
        t, x = points[:, :1], points[:, 1:]
        return {
            "domain": self.region.level(x),
            "u0": self.initial_values(x),
            "boundary": self.boundary_values(t, x),
        }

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
        check_inside(self.region.level(places.detach()), places, "x must lie in the domain")
        typed = [
            v for v, given in ((times, t), (places, x)) if isinstance(given, Tensor | np.ndarray)
        ]
        like = max(typed, key=lambda v: v.element_size(), default=times)
        count = len(places) if len(times) == 1 else len(times)
        return torch.cat([v.to(like).expand(count, -1) for v in (times, places)], 1)

    @torch.no_grad()
    def _check_compatibility(self, dtype: torch.dtype) -> None:
        generator = torch.Generator().manual_seed(0)
        edge = self.region.sample_boundary(512, generator).to(dtype)
        size = self.initial_values(self.region.sample(512, generator).to(dtype)).abs().max()
        given, wanted = self.initial_values(edge), self.boundary_values(0 * edge[:, :1], edge)
        worst = int((given - wanted).abs().argmax())
        if (given - wanted)[worst].abs() > 1e-4 * size:
            place = ", ".join(f"{value:.4g}" for value in edge[worst].tolist())
            raise ValueError(
                f"u0 disagrees with the boundary values: at x = ({place}) u0 is "
                f"{given[worst].item():.4g} and the boundary is {wanted[worst].item():.4g}; "
                "change u0, or pass boundary=..."
            )
