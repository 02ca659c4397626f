"""Control problems with known optima, and fits with known coefficients."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

import drpinn_fast as dr

INF = math.inf


class Optimum(NamedTuple):
    problem: dr.DifferentialInclusion
    cost: float | None
    seconds: float = 60


def pushed(most: float) -> Callable[[Tensor, Tensor], dr.ConvexSet]:
    return lambda t, x: dr.Product(x[:, 1:], dr.Box(-most, most))


def bang_bang() -> Optimum:
    cost, horizon = dr.Cost(final=lambda t, x: t), dr.Unknown(3, 0.1, 10)
    return Optimum(dr.DifferentialInclusion(pushed(1), [-1, 0], horizon, [0, 0], cost=cost), 2)


def bryson_denham() -> Optimum:
    cost, within = dr.Cost(lambda t, x, v: v[:, 1:] ** 2), dr.Box(-INF, [0.1, INF])
    return Optimum(
        dr.DifferentialInclusion(pushed(10), [0, 1], 1, [0, -1], cost=cost, within=within), 80 / 9
    )


def fuller() -> Optimum:
    cost = dr.Cost(lambda t, x, v: x[:, :1] ** 2)
    return Optimum(dr.DifferentialInclusion(pushed(1), [0, 1], 3.5, [0, 0], cost=cost), 0.268394)


def goddard() -> Optimum:
    def rocket(t: Tensor, x: Tensor) -> dr.ConvexSet:
        r, v, m = x.split(1, 1)
        coasting = torch.cat([v, -310 * v**2 * (500 * (1 - r)).exp() / m - 1 / r**2, 0 * m], 1)
        return coasting + torch.stack([0 * m, 3.5 / m, 0 * m - 7], 1) @ dr.Box(0, 1)

    problem = dr.DifferentialInclusion(
        rocket,
        [1, 0, 1],
        dr.Unknown(0.3, 0.01, 1),
        dr.Box([-INF, -INF, 0.6], [INF, INF, 0.6]),
        cost=dr.Cost(final=lambda t, x: -x[:, :1]),
        within=dr.Box([-INF, 0, -INF], [INF, 0.1, INF]),
    )
    return Optimum(problem, -1.012576, 180)


def through_a_switch() -> Optimum:
    cost = dr.Cost(lambda t, x, v: x**2, lambda t, x: (x - 5 / 3) ** 2)
    start = (9 - math.sqrt(417)) / 8
    end = 2 + start / 3
    problem = dr.DifferentialInclusion(
        lambda t, x: 2 - dr.Sign(x), dr.Box([-INF], INF), 2, cost=cost
    )
    return Optimum(problem, -(start**3) / 9 + end**3 / 3 + (end - 5 / 3) ** 2)


def car(t: Tensor, x: Tensor) -> dr.ConvexSet:
    heading, zero = x[:, 2:], 0 * t
    columns = (
        torch.cat([heading.cos(), heading.sin(), zero], 1),
        torch.cat([zero, zero, zero + 1], 1),
    )
    return torch.stack(columns, 2) @ dr.Box(-1, 1)


def parking() -> Optimum:
    return Optimum(dr.DifferentialInclusion(car, [0, 0, 0], 5, [0, 1, 0]), None)


OPTIMA = [bang_bang, bryson_denham, fuller, goddard, through_a_switch, parking]


def relay_fit(seed: int = 0, strength: float = 0.6) -> dr.ParabolicInclusion:
    """From 200 values with noise of 1e-3, and a guess that is off by a factor of three."""
    relay, generator = dr.examples.relay(strength, 0.0), torch.Generator().manual_seed(seed)
    points = torch.rand(200, 3, dtype=torch.float64, generator=generator)
    t, x = 0.3 * points[:, :1], points[:, 1:]
    values = dr.time_step(relay)(t, x) + 1e-3 * torch.randn(200, 1, generator=generator)
    return dr.ParabolicInclusion(
        lambda t, x, u, strength: -strength * dr.Sign(u),
        relay.u0,
        relay.domain,
        0.3,
        unknowns={"strength": dr.Unknown(strength / 3, 0, 5)},
        observations=dr.Observations(t, values, at=x),
    )


def drive(times: Tensor, positions: Tensor, forces: Tensor) -> dr.DifferentialInclusion:
    """M q'' ∈ force - viscous q' - coulomb Sign(q') - offset, from equispaced samples."""

    def rhs(
        t: Tensor, x: Tensor, mass: Tensor, viscous: Tensor, coulomb: Tensor, offset: Tensor
    ) -> dr.ConvexSet:
        place = (t / times[-1] * (len(times) - 1)).clamp(0, len(times) - 1 - 1e-9)
        force, v = forces[place.long()].lerp(forces[place.long() + 1], place.frac()), x[:, 1:]
        return dr.Product(v, (force - viscous * v - offset - coulomb * dr.Sign(v)) / mass)

    guesses = {"mass": 30.0, "viscous": 600.0, "coulomb": 7.0}
    unknowns = {name: dr.Unknown(guess, guess / 100) for name, guess in guesses.items()}
    return dr.DifferentialInclusion(
        rhs,
        [positions[0].item(), 0],
        times[-1].item(),
        unknowns=unknowns | {"offset": dr.Unknown(-1, -50, 50)},
        observations=dr.Observations(times, positions, of=lambda t, x: x[:, :1]),
    )
