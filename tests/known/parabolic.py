"""Parabolic inclusions in up to three dimensions, with known values or closed forms."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

import drpinn_fast as dr

ROD, FLOOR = dr.Box(0, 1), dr.Box(0, math.inf)


class Case(NamedTuple):
    problem: dr.ParabolicInclusion
    exact: Callable[[Tensor, Tensor], Tensor] | None = None
    value: tuple[float, float, float] | None = None  # t, x and u there, by splitting on 1,599 nodes
    target: float = 3e-3

    def error_of(self, solution: Callable[..., Tensor], tolerance: float | None = None) -> float:
        """In the report's measure, against the closed form or else the classical solution."""
        truth = self.exact or dr.time_step(self.problem, tolerance=tolerance)
        x, errors, sizes = self.problem.even_places(4096), [], []
        for time in torch.linspace(0, self.problem.horizon, 61, dtype=torch.float64):
            t = time.expand(len(x), 1)
            errors.append((solution(t, x) - truth(t, x)).norm(dim=0))
            sizes.append(truth(t, x).norm(dim=0))
        return (torch.stack(errors).amax(0) / torch.stack(sizes).amax(0)).max().item()


def sine(x: Tensor) -> Tensor:
    return (math.pi * x).sin().prod(1, keepdim=True)


def _rod(diffusivity: float, reaction: Any, u0: Any, horizon: float, *value: float) -> Case:
    problem = dr.ParabolicInclusion(reaction, u0, ROD, horizon, diffusivity=diffusivity)
    return Case(problem, value=(value[0], value[1], value[2]))


def _made(exact: Any, reaction: Any, domain: Any, horizon: float, **settings: Any) -> Case:
    problem = dr.ParabolicInclusion(
        reaction, lambda x: exact(0 * x[:, :1], x), domain, horizon, **settings
    )
    return Case(problem, exact, target=1e-3)


def _depth(t: Tensor, x: Tensor) -> Tensor:
    return (1.25 * t - x[:, :1] + x[:, 1:] / 2 + 0.5).relu()


def melted(t: Tensor, x: Tensor) -> Tensor:
    return (_depth(t, x).expm1() - _depth(t, x)) / 1.25


def melting_flux(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    outward = (x == x.new_tensor([2.25, 1])).double() - (x == 0).double()
    return _depth(t, x).expm1() / 1.25 * (outward[:, 1:] / 2 - outward[:, :1])


def _melting(boundary: Any) -> Case:
    slab = dr.Box([0, 0], [2.25, 1])
    return _made(melted, lambda t, x, w: -1 - dr.NormalCone(FLOOR, w), slab, 1, boundary=boundary)


def _ring(x: Tensor) -> Tensor:
    r = x.norm(dim=1, keepdim=True)
    return (r - 1) * (2 - r)


def _on_ring(t: Tensor, x: Tensor, u: Tensor) -> dr.ConvexSet:
    return (-t).exp() * (4 - 3 / x.norm(dim=1, keepdim=True) - _ring(x)) + 0.5 - 0.5 * dr.Sign(u)


def _phases(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    return 5 * (u - u**3)


def _between(t: Tensor, x: Tensor, u: Tensor) -> dr.ConvexSet:
    return 5 * u - dr.NormalCone(dr.Box(-1, 1), u)


CASES: dict[str, Callable[[], Case]] = {
    "Allen–Cahn": lambda: Case(
        dr.ParabolicInclusion(
            _phases,
            lambda x: x * x * (math.pi * x).cos(),
            dr.Box(-1, 1),
            1,
            diffusivity=1e-3,
            boundary=-1,
        ),
        value=(1, 0, 0.2753),
    ),
    "growth from a seed": lambda: _rod(
        0.05, lambda t, x, u: 10 * u * (1 - u), lambda x: sine(x) / 1e3, 1.5, 1.5, 0.1, 0.6540
    ),
    "double obstacle": lambda: _rod(
        0.005, _between, lambda x: sine(2 * x) / 10, 1.5, 1.5, 0.02, 0.591
    ),
    "long forcing": lambda: _rod(
        1, lambda t, x, u: 3 * sine(2 * t) - dr.Sign(u), lambda x: 0.0, 8, 7.4, 0.5, 0.178
    ),
    "narrow source": lambda: _rod(
        1,
        lambda t, x, u: 40 * (-(((x - 0.3) / 0.01) ** 2)).exp() - 0.5 * dr.Sign(u),
        lambda x: sine(x) / 10,
        0.5,
        0.5,
        0.3,
        0.0950,
    ),
    "a flame that goes out": lambda: _rod(
        1, lambda t, x, u: 8 * dr.Heaviside(u - 0.5), lambda x: 0.6 * sine(x), 1, 1, 0.5, 8.5e-5
    ),
    "hot rod, cold ends": lambda: _rod(
        1, lambda t, x, u: -dr.Sign(u), lambda x: 1.0, 0.3, 0.15, 0.5, 0.1941
    ),
    "Robin": lambda: _made(
        lambda t, x: (-t).exp() * x.cos(),
        lambda t, x, u: 0.0,
        ROD,
        1,
        boundary=dr.Flux(lambda t, x, u: -math.tan(1) * x * u),
    ),
    "melting front, by values": lambda: _melting(melted),
    "melting front, by flux": lambda: _melting(dr.Flux(melting_flux)),
    "annulus": lambda: _made(
        lambda t, x: (-t).exp() * _ring(x), _on_ring, dr.Region(_ring, dr.Box([-2, -2], 2)), 1
    ),
    "Allen–Cahn in 2-D": lambda: Case(
        dr.ParabolicInclusion(
            _phases,
            lambda x: 0.2 * (3 * x[:, :1] + x[:, 1:] ** 2).cos() * (4 * x[:, 1:]).cos(),
            dr.Box([0, 0], 1),
            1,
            diffusivity=2e-3,
            boundary=dr.Flux(0),
        )
    ),
    "double obstacle in 2-D": lambda: Case(
        dr.ParabolicInclusion(
            _between,
            lambda x: sine(x * x.new_tensor([2, 1])) / 10,
            dr.Box([0, 0], 1),
            1.5,
            diffusivity=0.005,
        )
    ),
}
