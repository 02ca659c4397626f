"""The path that a search starts from, and the scales that a path suggests."""

import contextlib
import math
from dataclasses import replace

import torch
from torch import Tensor

from drpinn_fast.methods.collocation.fit import PathFit
from drpinn_fast.methods.collocation.loss import parameters_of
from drpinn_fast.methods.collocation.terms import PathScales, Readings, velocity
from drpinn_fast.models.paths import Path
from drpinn_fast.problems import DifferentialInclusion
from drpinn_fast.problems.calling import EvaluationError
from drpinn_fast.problems.switch_scaling import measure_slopes
from drpinn_fast.sets.graph import Bands
from drpinn_fast.sets.interface import controlled, nearest_control

_MODES = 4  # of a random wave
_FAR = 1e6  # a control that can be this large has no size of its own
_LEAST_SHARE = 1e-2  # of a scale, to which it may fall at once
_PROBES = 8


def _wave(shares: Tensor, columns: int, generator: torch.Generator) -> Tensor:
    phases = 2 * math.pi * torch.rand(_MODES, columns, dtype=shares.dtype, generator=generator)
    angles = math.pi * torch.arange(1, _MODES + 1)[:, None] * shares[:, None, None]
    return (angles + phases).sin().sum(1) / 2


def first_fit(
    problem: DifferentialInclusion, knots: Tensor, boldness: float, generator: torch.Generator
) -> PathFit:
    """The guess or a straight line, stirred by random waves, since it may be a stationary point."""
    spec, shares, horizon = problem.control_spec, Path.nodes(knots), problem.horizon
    t, start = horizon * shares[:, None].clamp(1e-9, 1 - 1e-9), problem.x0[None]
    if (x := spec.guessed(t)) is None:
        x = start.lerp(spec.end.project(start) if spec.end else start, shares[:, None])
    with problem.locating(t, x):
        parts = controlled(problem.admissible(t, x), x, None)[2]
        waves = _wave(shares, sum(dim for _, dim in parts), generator)
        middle = nearest_control(parts, 0 * waves)
        axes = _FAR * torch.eye(waves.shape[1], dtype=x.dtype)
        reach = [
            nearest_control(parts, middle + a).sub(nearest_control(parts, middle - a)).abs().amax(0)
            for a in axes
        ]
    sizes = torch.stack(reach).diagonal() / 2 if reach else middle[0]
    sizes = sizes.where((sizes > 0) & (sizes < _FAR / 4), 1.0)
    control = nearest_control(parts, middle + boldness * sizes * waves)
    slope = (x.diff(dim=0) / shares.diff()[:, None]).abs().amax(0)
    gamma, switches = 2 / (len(knots) - 1), measure_slopes(problem, t, x, Bands.ALL)
    leaks = problem.observations is None
    scales = PathScales(slope, slope, sizes, 1.0, gamma, switches, 0 * slope, leaks)
    # A coordinate may move only once another has.
    pushed = nearest_control(parts, middle + sizes * waves)
    for _ in range(min(problem.dim, 4)):
        near = x + _wave(shares, problem.dim, generator) * slope / 20
        with contextlib.suppress(EvaluationError):
            at = Readings(problem, t.new_tensor(horizon), t, near, 0 * x, pushed)
            speeds = horizon * velocity(at, scales).abs().mean(0)
            slope = slope.where(slope > 0, speeds).maximum(speeds.minimum(10 * slope))
    slope = slope.where(slope > 1e-12 * slope.max(), slope.max().item() or 1.0)
    if boldness > 0.5:
        heights = boldness * slope * (shares * (1 - shares))[:, None]
        x = x + heights * _wave(shares, problem.dim, generator)
    path = Path.through(knots, x, torch.stack([control[:-1:3], control[3::3]], 1))
    parameters = x.new_tensor([unknown.guess for unknown in parameters_of(problem)])
    scales = replace(scales, state=slope, slope=slope, reach=slope * bool(parts))
    return _with_cost(problem, path, parameters, scales)


def rescaled(fit: PathFit) -> PathFit:
    """Returns the fit with the scales that its path has shown, and with no multipliers."""
    path, scales = fit.path, fit.scales
    x, slope, control = fit.terms[0].read(fit.vector)[0].tensor_split([path.dim, 2 * path.dim], 1)
    speeds = slope.square().mean(0).sqrt().mul(2).minimum(slope.abs().amax(0))
    scales = replace(
        scales,
        state=(x.amax(0) - x.amin(0)).maximum(_LEAST_SHARE * scales.state.maximum(scales.reach)),
        slope=speeds.maximum(_LEAST_SHARE * scales.slope.maximum(scales.reach)),
        control=control.abs().amax(0).maximum(0.3 * scales.control),
    )
    return _with_cost(fit.problem, path, fit.parameters, scales)


def _with_cost(
    problem: DifferentialInclusion, path: Path, parameters: Tensor, scales: PathScales
) -> PathFit:
    """The cost's scale is how much it changes when all else does by its own."""
    fit, generator = PathFit(problem, path, parameters, scales), torch.Generator().manual_seed(0)
    shares, changes, now = Path.nodes(path.knots), [], fit.objective()
    for _ in range(_PROBES * bool(problem.control_spec.cost)):
        moves = _wave(shares, path.dim, generator) * scales.state.minimum(scales.slope / 4)
        move = Path.through(path.knots, moves, moves.new_zeros(path.pieces, 2, path.controls))
        signs = torch.randn(len(parameters), dtype=moves.dtype, generator=generator).tanh()
        moved = fit.vector + torch.cat([move.weights, signs * fit.sizes()]) / 3
        changes.append(abs(fit.objective(moved) - now))
    finite, seen = [3 * change for change in changes if math.isfinite(change)], problem.observations
    scales.cost = seen.spread**2 if seen else (sum(finite) / max(1, len(finite)) or 1.0)
    return fit
