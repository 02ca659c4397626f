"""The scales of an ordinary inclusion, from a few Euler steps beside its initial state."""

from dataclasses import replace

import torch
from torch import Tensor

from drpinn_fast.problems.base import Problem
from drpinn_fast.problems.calling import EvaluationError, jacobian_of
from drpinn_fast.problems.gauge import gauged, measure_slopes
from drpinn_fast.problems.scales import Scales, Slopes
from drpinn_fast.sets.interface import graph_residual

_PROBES = 32
_EULER_PASSES = 4  # a coordinate may move only once another has
_AT_REST = 1e-12  # a speed under this share of the largest is rounding
_GAMMAS_PER_SPAN = 20  # γ is short beside the motion, and still long enough to train with


def slowest_velocity(
    problem: Problem, t: Tensor, x: Tensor, gamma: Tensor | float, slopes: Slopes
) -> Tensor:
    """The slowest admissible velocity; switching terms act as in an implicit step of γ."""
    with problem.locating(t, x):
        return -graph_residual(problem.admissible(t, x), torch.zeros_like(x), gauged(gamma, slopes))


@torch.no_grad()
def check_start(problem: Problem, x0: Tensor) -> None:
    """From outside a normal cone's set, a step has to jump however short it is."""
    t, x = x0.new_zeros(1, 1), x0[None]
    steps = [1e-10 * problem.horizon, 1e-12 * problem.horizon]
    try:
        jump, shorter = ((h * slowest_velocity(problem, t, x, h, [])).norm().item() for h in steps)
    except EvaluationError:
        return  # a right-hand side may be singular at t = 0 itself
    if shorter > max(jump / 2, 1e-6 * x.norm().item(), 1e-12):
        raise ValueError(
            f"x0 must lie in the set of the NormalCone at t = 0, but is {jump:.3g} away"
        )


def scales_from(problem: Problem, x0: Tensor, dtype: torch.dtype) -> Scales:
    """The scales of the whole horizon, as far as they can be told from the start."""
    horizon = problem.horizon
    check_start(problem, x0.to(dtype))
    t = torch.full((1, 1), 1e-9 * horizon, dtype=dtype)
    with torch.enable_grad():
        x = x0.to(dtype)[None].clone().requires_grad_()
        velocity = slowest_velocity(problem, t, x, horizon, measure_slopes(problem, t, x))
        jacobian = jacobian_of(velocity, x)[0].nan_to_num(0, 0, 0)
    time = 1 / max(1 / horizon, torch.linalg.eigvals(jacobian).abs().max().item())
    least = 0 * x0 if problem.target is None else (problem.target - x0) / horizon
    gamma = min(horizon, 4 * time) / _GAMMAS_PER_SPAN
    first = Scales(0.0, horizon, time, gamma, least.abs().tolist(), x0.tolist())
    return with_probed_speeds(problem, first, dtype)


@torch.no_grad()
def with_probed_speeds(problem: Problem, scales: Scales, dtype: torch.dtype) -> Scales:
    """`scales`, with the slopes and speeds that a few Euler steps from its initial state meet."""
    start = torch.tensor(scales.initial, dtype=dtype)
    elapsed = scales.length * torch.linspace(0.03, 1, _PROBES, dtype=dtype)[:, None] ** 3
    t, x = scales.start + elapsed, start.expand(len(elapsed), -1)
    speed, slopes = torch.tensor(scales.speed, dtype=dtype), scales.slopes
    try:
        slopes = measure_slopes(problem, t, x)
        for _ in range(min(problem.dim, _EULER_PASSES)):
            velocity = slowest_velocity(problem, t, x, elapsed, slopes)
            speed = speed.maximum(velocity.abs().amax(0))
            x = start + elapsed.clamp(max=scales.time) * velocity
    except EvaluationError:
        pass  # a probe may stray where the solution does not; training reports what is real
    # A coordinate at rest borrows a scale from its own size or from the others.
    speed = torch.where(speed > _AT_REST * speed.max(), speed, start.abs() / problem.horizon)
    speed = torch.where(speed > 0, speed, speed.max() if speed.any() else 1 / problem.horizon)
    return replace(scales, speed=speed.tolist(), slopes=slopes)
