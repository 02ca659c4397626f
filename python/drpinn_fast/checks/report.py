"""The dense checks on a trained solution, and their verdict."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.models.trial import Measure, Pieces
from drpinn_fast.problems import Problem
from drpinn_fast.problems.calling import EvaluationError
from drpinn_fast.reference.stepping import SteppingError, follow


@dataclass(frozen=True)
class Report:
    """Distances are norms of the residual that `residual` names, off the collocation points."""

    converged: bool
    reason: str
    residual: str  # "distance" or "graph"
    mean_distance: float
    max_distance: float
    mean_squared_distance: float
    condition_error: float  # the largest miss of an initial, final or boundary value
    gap: float | None  # the farthest from an admissible trajectory; initial-value ODEs only
    truncation: float | None  # the largest part of u0 that the heat lift's series misses
    steps: int
    windows: int
    seconds: float

    def __str__(self) -> str:
        gap = "" if self.gap is None else f", gap {self.gap:.1e}"
        return (
            f"{self.reason}\n{self.residual} residual: mean {self.mean_distance:.1e}, "
            f"max {self.max_distance:.1e}{gap}; {self.steps} steps in {self.seconds:.1f} s"
        )


@dataclass(frozen=True)
class Criteria:
    measure: Measure
    name: str
    tolerance: float
    windows: bool


def assess(
    problem: Problem, criteria: Criteria, pieces: Pieces, trouble: str, steps: int, seconds: float
) -> Report:
    count = 5000 + 200 * len(pieces.joins) if problem.region is None else 65_536
    generator = torch.Generator().manual_seed(0)
    points = problem.spread_points(count, generator).to(pieces.dtype)
    try:
        state, rate, residual = pieces.evaluate(criteria.measure, points)
    except EvaluationError:
        if not trouble:
            raise
        state = rate = residual = torch.full((count, problem.dim), math.inf)  # never trained there
    distance = residual.norm(dim=-1).double()
    size = max(state.abs().max().item(), torch.finfo(state.dtype).tiny)
    miss, gap = _condition_error(problem, pieces, generator), None
    flow = pieces.trials[0].form.flow
    if problem.region is None:
        # A state that rests at zero has no scale but the one it was trained with.
        speed = rate.abs().amax(0).maximum(rate.new_tensor(pieces.trials[-1].scales.speed) / 100)
        size = max(size, speed.max().item() * pieces.trials[0].scales.time / 100)
        errors = (residual / speed).norm(dim=-1).nan_to_num(math.inf)
        error, where = errors.max().item(), f" at t = {points[errors.argmax()].item():.4g}"
    else:
        scale = _rms(rate) + _rms(state) / pieces.trials[0].scales.time
        error, where = _rms(residual) / max(scale, pieces.trials[0].scales.speed[0] / 100), ""
    failure = ""
    if not error <= criteria.tolerance:
        failure = f"the relative residual is {error:.1e}{where}, over the tolerance "
        failure += f"{criteria.tolerance:.0e}. {_advice(problem, criteria, pieces)}"
    elif miss > criteria.tolerance * size:
        failure = (
            f"a side condition is missed by {miss:.1e}. Raise the Penalty, or use an exact ansatz"
        )
    elif flow is not None and flow.truncation > criteria.tolerance * size:
        failure = f"the heat lift's series misses u0 by {flow.truncation:.1e}. Smooth u0"
    if problem.region is None and problem.target is None and error < 0.1:
        gap, complaint = _gap(problem, pieces, points, 3 * criteria.tolerance * size)
        failure = failure or complaint
    reason = "converged: the dense checks hold"
    if failure:
        reason = f"not converged: {trouble + '; ' if trouble else ''}{failure}."
    return Report(
        converged=not failure,
        reason=reason,
        residual=criteria.name,
        mean_distance=distance.mean().item(),
        max_distance=distance.max().item(),
        mean_squared_distance=distance.square().mean().item(),
        condition_error=miss,
        gap=gap,
        truncation=None if flow is None else flow.truncation,
        steps=steps,
        windows=len(pieces.trials),
        seconds=seconds,
    )


def _rms(values: Tensor) -> float:
    return values.double().square().mean().sqrt().item()


@torch.no_grad()
def _condition_error(problem: Problem, pieces: Pieces, generator: torch.Generator) -> float:
    samples = [c.sample(2048, generator, pieces.dtype) for c in problem.conditions]
    points, wanted = (torch.cat(part) for part in zip(*samples, strict=True))
    return (pieces(points) - wanted).abs().max().item()


def _gap(problem: Any, pieces: Pieces, points: Tensor, allowed: float) -> tuple[float | None, str]:
    """The gap to the admissible trajectory that follows the network, and any complaint."""
    # A kink that is placed a little wrong shows only on a finer grid.
    near = problem.horizon * torch.logspace(-7, -3.5, 8, dtype=points.dtype)
    joins = points.new_tensor(pieces.joins)[:, None]
    times = torch.cat([points[:, 0], (joins + near).flatten(), (joins - near).flatten()])
    times = torch.cat([times, times.new_tensor([0, problem.horizon])]).clamp(0, problem.horizon)
    times = times.unique()[:, None]
    try:
        admissible = follow(
            problem, times, pieces.state_and_rate, max(pieces.trials[-1].scales.speed)
        )
    except (SteppingError, EvaluationError) as error:
        return None, f"an admissible trajectory cannot follow the network: {error}"
    gaps = (admissible.states - pieces.state_and_rate(times)[0]).norm(dim=-1)
    gap = gaps.max().item()
    if gap <= allowed:
        return gap, ""
    return gap, (
        f"the residual is small, but an admissible trajectory that follows the network is "
        f"{gap:.1e} away at t = {times[gaps.argmax()].item():.4g}, so the problem amplifies "
        "errors. Try windows, a smaller goal or a shorter horizon"
    )


def _advice(problem: Problem, criteria: Criteria, pieces: Pieces) -> str:
    if problem.target is not None:
        return (
            "There may be no solution, if the target is out of reach: try a nearer target or "
            "another horizon. Otherwise try more steps or a wider network"
        )
    if criteria.windows:
        return "Try more steps or a shorter horizon, and check that the inclusion has a solution"
    return "Try more steps, a wider network or the default recipe"
