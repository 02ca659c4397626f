"""The dense checks on a trained solution, and their verdict."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from drpinn_fast.models.trial import Pieces
from drpinn_fast.problems import DifferentialInclusion, ParabolicInclusion, Problem
from drpinn_fast.problems.calling import EvaluationError
from drpinn_fast.reference.stepping import SteppingError, follow
from drpinn_fast.training.fit import evaluate
from drpinn_fast.training.recipe import Recipe
from drpinn_fast.training.residuals import GraphResidual
from drpinn_fast.training.samplers import Draw, Stratified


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


def assess(
    problem: Problem, recipe: Recipe, pieces: Pieces, trouble: str, steps: int, seconds: float
) -> Report:
    assert recipe.tolerance is not None
    count = 5000 + 200 * len(pieces.joins) if isinstance(problem, DifferentialInclusion) else 65_536
    draw = Draw(problem, 0.0, problem.horizon, torch.Generator().manual_seed(0))
    points = Stratified(count)(draw).to(pieces.dtype)
    try:
        state, rate, residual = dense_values(pieces, recipe, points)
    except EvaluationError:
        if not trouble:
            raise
        state = rate = residual = torch.full((count, problem.dim), math.inf)  # never trained there
    distance = residual.norm(dim=-1).double()
    size = max(state.abs().max().item(), torch.finfo(state.dtype).tiny)
    miss, gap = _condition_error(problem, pieces, draw), None
    flow = pieces.trials[0].blend.flow
    if isinstance(problem, DifferentialInclusion):
        # A state that rests at zero has no scale but the one it was trained with.
        speed = rate.abs().amax(0).maximum(rate.new_tensor(pieces.trials[-1].scales.speed) / 100)
        size = max(size, speed.max().item() * pieces.trials[0].scales.time / 100)
        errors = (residual / speed).norm(dim=-1).nan_to_num(math.inf)
        error, where = errors.max().item(), f" at t = {points[errors.argmax()].item():.4g}"
    else:
        scale = _rms(rate) + _rms(state) / pieces.trials[0].scales.time
        error, where = _rms(residual) / max(scale, pieces.trials[0].scales.speed[0] / 100), ""
    failure = ""
    if not error <= recipe.tolerance:
        failure = f"the relative residual is {error:.1e}{where}, over the tolerance "
        failure += f"{recipe.tolerance:.0e}. {_advice(problem, recipe, pieces)}"
    elif miss > recipe.tolerance * size:
        failure = (
            f"a side condition is missed by {miss:.1e}. Raise the Penalty, or use an exact ansatz"
        )
    elif flow is not None and flow.truncation > recipe.tolerance * size:
        failure = f"the heat lift's series misses u0 by {flow.truncation:.1e}. Smooth u0"
    if isinstance(problem, DifferentialInclusion) and problem.target is None and error < 0.1:
        gap, complaint = _gap(problem, pieces, points, 3 * recipe.tolerance * size)
        failure = failure or complaint
    reason = "converged: the dense checks hold"
    if failure:
        reason = f"not converged: {trouble + '; ' if trouble else ''}{failure}."
    return Report(
        converged=not failure,
        reason=reason,
        residual="graph" if isinstance(recipe.residual, GraphResidual) else "distance",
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


@torch.no_grad()
def dense_values(pieces: Pieces, recipe: Recipe, points: Tensor) -> tuple[Tensor, ...]:
    """The state, the rate and the residual."""
    chunks = [
        pieces.by_window(chunk, lambda trial, p: torch.cat(evaluate(trial, recipe.residual, p), 1))
        for chunk in points.split(4096)
    ]
    return torch.cat(chunks).chunk(3, 1)


def _rms(values: Tensor) -> float:
    return values.double().square().mean().sqrt().item()


@torch.no_grad()
def _condition_error(problem: Problem, pieces: Pieces, draw: Draw) -> float:
    if isinstance(problem, ParabolicInclusion):
        first = draw.at(0 * draw.random(2048)).to(pieces.dtype)
        t = (problem.horizon * draw.random(2048)).to(first)
        edge = problem.region.sample_boundary(2048, draw.generator).to(first)
        wanted = torch.cat([problem.initial_values(first[:, 1:]), problem.boundary_values(t, edge)])
        points = torch.cat([first, torch.cat([t, edge], 1)])
    else:
        wanted = torch.stack([x for x in (problem.x0, problem.target) if x is not None])
        points = torch.tensor([[0.0], [problem.horizon]], dtype=pieces.dtype)[: len(wanted)]
    return (pieces(points) - wanted).abs().max().item()


def _gap(
    problem: DifferentialInclusion, pieces: Pieces, points: Tensor, allowed: float
) -> tuple[float | None, str]:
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


def _advice(problem: Problem, recipe: Recipe, pieces: Pieces) -> str:
    if isinstance(problem, DifferentialInclusion) and problem.target is not None:
        return (
            "There may be no solution, if the target is out of reach: try a nearer target or "
            "another horizon. Otherwise try more steps or a wider network"
        )
    if recipe.windows:
        return "Try more steps or a shorter horizon, and check that the inclusion has a solution"
    return "Try more steps, a wider network or the default recipe"
