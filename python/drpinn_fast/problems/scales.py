"""Sizes read off a problem, so that the same problem in other units trains the same way."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from drpinn_fast.problems import DifferentialInclusion, ParabolicInclusion, Problem
from drpinn_fast.problems.calling import EvaluationError, jacobian_of
from drpinn_fast.problems.gauge import Slopes, gauged, measure_slopes


@dataclass(frozen=True)
class Scales:
    """For one network, which serves the times from `start` to `start + length`."""

    start: float
    length: float
    time: float  # over which the state changes appreciably
    gamma: float
    speed: list[float]  # a typical rate of each coordinate of the state
    initial: list[float] = field(default_factory=list)  # an ODE's state at `start`
    slopes: Slopes = field(default_factory=list)


def _slowest(
    problem: Problem, t: Tensor, x: Tensor, gamma: Tensor | float, slopes: Slopes
) -> Tensor:
    """The slowest admissible velocity; switching terms act as in an implicit step of γ."""
    with problem.locating(t, x):
        return -problem.admissible(t, x)._graph_residual(torch.zeros_like(x), gauged(gamma, slopes))


@torch.no_grad()
def _check_start(problem: DifferentialInclusion, dtype: torch.dtype) -> None:
    """From outside a normal cone's set, a step has to jump however short it is."""
    t, x = torch.zeros(1, 1, dtype=dtype), problem.x0.to(dtype)[None]
    steps = [1e-10 * problem.horizon, 1e-12 * problem.horizon]
    try:
        jump, shorter = ((h * _slowest(problem, t, x, h, [])).norm().item() for h in steps)
    except EvaluationError:
        return  # a right-hand side may be singular at t = 0 itself
    if shorter > max(jump / 2, 1e-6 * x.norm().item(), 1e-12):
        raise ValueError(
            f"x0 must lie in the set of the NormalCone at t = 0, but is {jump:.3g} away"
        )


def ordinary_scales(problem: DifferentialInclusion, dtype: torch.dtype) -> Scales:
    """The scales of the whole horizon, as far as they can be told from the start."""
    horizon = problem.horizon
    _check_start(problem, dtype)
    t = torch.full((1, 1), 1e-9 * horizon, dtype=dtype)
    with torch.enable_grad():
        x = problem.x0.to(dtype)[None].clone().requires_grad_()
        velocity = _slowest(problem, t, x, horizon, measure_slopes(problem, t, x))
        jacobian = jacobian_of(velocity, x)[0].nan_to_num(0, 0, 0)
    time = 1 / max(1 / horizon, torch.linalg.eigvals(jacobian).abs().max().item())
    least = 0 * problem.x0 if problem.target is None else (problem.target - problem.x0) / horizon
    gamma = min(horizon, 4 * time) / 20
    return scouted(
        problem, Scales(0.0, horizon, time, gamma, least.abs().tolist(), problem.x0.tolist()), dtype
    )


@torch.no_grad()
def scouted(problem: DifferentialInclusion, scales: Scales, dtype: torch.dtype) -> Scales:
    """`scales`, with the slopes and speeds that a few Euler steps from its initial state meet."""
    start = torch.tensor(scales.initial, dtype=dtype)
    elapsed = scales.length * torch.linspace(0.03, 1, 32, dtype=dtype)[:, None] ** 3
    t, x = scales.start + elapsed, start.expand(len(elapsed), -1)
    speed, slopes = torch.tensor(scales.speed, dtype=dtype), scales.slopes
    try:
        slopes = measure_slopes(problem, t, x)
        for _ in range(min(problem.dim, 4)):  # a coordinate may move only once another has
            velocity = _slowest(problem, t, x, elapsed, slopes)
            speed = speed.maximum(velocity.abs().amax(0))
            x = start + elapsed.clamp(max=scales.time) * velocity
    except EvaluationError:
        pass  # a scout may stray where the solution does not; training reports what is real
    # A coordinate at rest borrows a scale from its own size or from the others.
    speed = torch.where(speed > 1e-12 * speed.max(), speed, start.abs() / problem.horizon)
    speed = torch.where(speed > 0, speed, speed.max() if speed.any() else 1 / problem.horizon)
    return replace(scales, speed=speed.tolist(), slopes=slopes)


def parabolic_scales(problem: ParabolicInclusion) -> Scales:
    """The time scales; `with_unaided_speed` adds the rest once the ansatz is known."""
    sides = problem.region.upper - problem.region.lower
    slowest_mode = problem.diffusivity * math.pi**2 * sides.pow(-2).sum().item()
    time = min(problem.horizon, 1 / slowest_mode)
    return Scales(0.0, problem.horizon, time, min(problem.horizon / 20, time / 5), [1.0])


@torch.no_grad()
def with_unaided_speed(
    problem: ParabolicInclusion, scales: Scales, points: Tensor, u: Tensor, rate: Tensor
) -> Scales:
    """The speed is what is left for the network to do: the residual of the ansatz without it."""
    slopes = measure_slopes(problem, points, u)
    with problem.locating(points, u):
        residual = problem.admissible(points, u)._graph_residual(rate, gauged(scales.gamma, slopes))
    speed = max(residual.square().mean().sqrt().item(), 1e-3 * u.abs().max().item() / scales.time)
    return replace(scales, speed=[speed or 1 / scales.time], slopes=slopes)
