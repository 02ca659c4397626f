"""Parabolic differential inclusions."""

import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.problems.base import Unaided
from drpinn_fast.problems.calling import as_set, call, locating, positive_number
from drpinn_fast.problems.choices import Observations, Unknown
from drpinn_fast.problems.context import solver_torch
from drpinn_fast.problems.fluxes import Flux
from drpinn_fast.problems.operators import Diffusion, Operator
from drpinn_fast.problems.probing import drift_jacobians
from drpinn_fast.problems.regions import Region
from drpinn_fast.problems.scales import Scales
from drpinn_fast.problems.spatial import SpatialProblem
from drpinn_fast.problems.switch_scaling import measure_slopes, scaled_graph_residual
from drpinn_fast.problems.whole_space import WholeSpace
from drpinn_fast.sets import ConvexSet
from drpinn_fast.sets.values import Values

# Where the ansatz alone nearly solves the problem, the network's unit is this share of the state's.
_LEAST_SPEED = 1e-3


class ParabolicInclusion(SpatialProblem):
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

    # Earlier releases gave every problem these, so a user's own ansatz may still read them.
    target = wishes = None

    @solver_torch()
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
        self.reaction = reaction
        self._set_unknowns(unknowns, reaction, "reaction", 3)
        if bool(self.unknowns) != (observations is not None):
            raise ValueError("a parabolic inclusion takes unknowns and observations together")
        operator = operator or Diffusion(positive_number(diffusivity, "diffusivity"))
        super().__init__(u0, domain, horizon, operator, boundary, breaks)
        self._set_observations(observations)

    def admissible(self, points: Tensor, u: Tensor) -> ConvexSet:
        given = call(self.reaction, "reaction", points[:, :1], points[:, 1:], u, **self.values)
        return as_set(given, "reaction", u)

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
        still = points.new_zeros(len(points), self.dim)
        u, rate = aid or (self.initial_values(points[:, 1:]), still)
        slopes = measure_slopes(self, points, u)
        left = scaled_graph_residual(self, rate, u, points, scales.gamma, slopes)
        speed = _rms(left).maximum(_LEAST_SPEED * u.abs().amax(0).double() / time)
        if aid is None:
            speed = self._likely_size(points, u, left, time) / time
        speed = speed.where(speed > 0, speed.max().item() or 1 / time)
        return replace(scales, speed=speed.tolist(), slopes=slopes)

    def _likely_size(self, points: Tensor, u0: Tensor, source: Tensor, time: float) -> Tensor:
        """The size of each component: that of its data, or what a source or flux adds in `time`."""
        far = (_rms(source) + _rms(u0) / time).max().item() or 1.0
        slopes = drift_jacobians(self, points[::8], u0[::8], u0.new_full((self.dim,), far))
        lasting = (1 / _rms(slopes.diagonal(0, 1, 2))).clamp(max=time)
        sizes = [_rms(u0), source.abs().mean(0) * lasting]
        sizes += [_rms(c.sample(512, torch.Generator(), u0.dtype)[1]) for c in self.conditions[1:]]
        if self.flux and self.region.has_boundary:
            edge, state = self._on_flux(points[:, :1])
            given = scaled_graph_residual(self.flux, 0 * state, state, edge, 1.0)
            sizes.append(given.abs().mean(0) * (time / self.conductivities.amax(1)).sqrt() / 10)
        return torch.stack(sizes).amax(0)

    def plain_data(self) -> dict[str, Any]:
        return {
            "kind": "ParabolicInclusion",
            "horizon": self.horizon,
            "dimension": self.space_dim,
            "diffusivity": self.diffusivity,
            "breaks": list(self.breaks) or None,
            "components": self.dim if self.dim > 1 else None,
            "boundary": "none" if not self.region.has_boundary else "flux" if self.flux else None,
        } | self._fitted_data()


def _rms(values: Tensor) -> Tensor:
    return values.square().mean(0).sqrt().double()
