"""The method of multipliers: the terms of a path's loss, each a function at some sites.

A constraint c ∈ C has the residual c + m - Π(c + m), where m is its multiplier over the penalty
and is then set to that residual. So no cost is bought by leaving a set, but only at the sites.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from drpinn_fast.models.paths import DEGREE, Path
from drpinn_fast.models.splines import stages_of
from drpinn_fast.problems import DifferentialInclusion
from drpinn_fast.problems.calling import finite_rows
from drpinn_fast.problems.scales import Slopes
from drpinn_fast.problems.switch_scaling import scaled_graph
from drpinn_fast.sets import ConvexSet
from drpinn_fast.sets.graph import Bands
from drpinn_fast.sets.interface import controlled, graph_residual, is_separable, jumps

_RADAU = ((16 - 6**0.5) / 36, (16 + 6**0.5) / 36, 1 / 9)  # the weights of the stages
_INSET = 1e-9  # from a piece's ends, where the data may jump


@dataclass
class PathScales:
    """Typical sizes, and the time γ over which a switch is spread, as a share of the horizon."""

    state: Tensor
    slope: Tensor  # of the state, in the share of the horizon
    control: Tensor
    cost: float
    gamma: float
    switches: Slopes
    reach: Tensor  # how far the controls could move the state; zero without any
    leaks: bool  # a sticking state creeps, or no control within the grip would have a derivative


class Readings(NamedTuple):
    problem: DifferentialInclusion  # with the unknowns' present values
    horizon: Tensor
    t: Tensor
    x: Tensor
    slope: Tensor
    control: Tensor


class PathTerm:
    """It has sites `along` its `pieces`, with `weights`, and gives `residuals` or a `cost`."""

    is_constraint = True
    is_smooth = True  # so its second derivatives are worth having
    leniency = 1.0  # how much larger its worst violation may be than the dynamics'

    def __init__(self, scales: PathScales, pieces: Tensor, along: Tensor, weights: Tensor) -> None:
        self.scales, self.pieces, self.along, self.weights = scales, pieces, along, weights

    def residuals(self, at: Readings, multipliers: Tensor | float) -> Tensor:
        return at.x[:, :0]

    def cost(self, at: Readings) -> Tensor:
        return at.x.new_zeros(len(at.x), 1)


def everywhere(
    path: Path, along: Tensor, weights: tuple[float, ...]
) -> tuple[Tensor, Tensor, Tensor]:
    pieces = torch.arange(path.pieces).repeat_interleave(len(along))
    shares = path.knots.diff()[:, None] * along.new_tensor(weights)
    return pieces, along.clamp(_INSET, 1 - _INSET).repeat(path.pieces), shares.flatten()


def _beyond(C: ConvexSet, value: Tensor, multipliers: Tensor | float, scales: Tensor) -> Tensor:
    scales = scales if is_separable(C) else scales.log().mean().exp()
    moved = value + multipliers * scales
    return (moved - C.project(moved)) / scales


def velocity(at: Readings, scales: PathScales) -> Tensor:
    """The velocity under the control, where switches act as in an implicit step of γ."""
    with at.problem.locating(at.t, at.x):
        value, switching, _ = controlled(at.problem.admissible(at.t, at.x), at.x, at.control)
        if switching is None:
            return value
        graph = scaled_graph(scales.gamma * at.horizon, scales.switches, bands=Bands.ALL)
        if scales.leaks:
            return value - graph_residual(switching, torch.zeros_like(value), graph)
        return -graph_residual(switching, -value, graph)


class Dynamics(PathTerm):
    def residuals(self, at: Readings, multipliers: Tensor | float) -> Tensor:
        miss = finite_rows(at.slope - at.horizon * velocity(at, self.scales), "rhs", t=at.t, x=at.x)
        return miss / self.scales.slope + multipliers


class Controls(PathTerm):
    def residuals(self, at: Readings, multipliers: Tensor | float) -> Tensor:
        with at.problem.locating(at.t, at.x):
            parts = controlled(at.problem.admissible(at.t, at.x), at.x, None)[2]
            dims = [dim for _, dim in parts]
            blocks = (
                v.split(dims, -1)
                for v in (at.control, multipliers + 0 * at.control, self.scales.control)
            )
            return torch.cat(
                [_beyond(part, *own) for (part, _), *own in zip(parts, *blocks, strict=True)], 1
            )


class Within(PathTerm):
    # Its sites outnumber the controls, so their multipliers settle long after the path has.
    leniency = 500.0

    def residuals(self, at: Readings, multipliers: Tensor | float) -> Tensor:
        bounds = at.problem.control_spec.within(at.t, at.x)
        return _beyond(bounds, at.x, multipliers, self.scales.state)


class Ends(PathTerm):
    end: ConvexSet

    def residuals(self, at: Readings, multipliers: Tensor | float) -> Tensor:
        return _beyond(self.end, at.x, multipliers, self.scales.state)


class RunningCost(PathTerm):
    is_constraint = False

    def cost(self, at: Readings) -> Tensor:
        assert at.problem.control_spec.cost
        rate = at.problem.control_spec.cost.rate(at.t, at.x, at.slope / at.horizon)
        return at.horizon * rate / self.scales.cost


class FinalCost(PathTerm):
    is_constraint = False

    def cost(self, at: Readings) -> Tensor:
        assert at.problem.control_spec.cost
        return at.problem.control_spec.cost.at_end(at.t, at.x) / self.scales.cost


class Misfit(PathTerm):
    is_constraint = is_smooth = False

    def residuals(self, at: Readings, multipliers: Tensor | float) -> Tensor:
        assert at.problem.observations
        return at.problem.observations.misses(at.x) / self.scales.cost**0.5


def path_terms(problem: DifferentialInclusion, path: Path, scales: PathScales) -> list[PathTerm]:
    """The dynamics come first."""
    spec, seen, one = problem.control_spec, problem.observations, path.knots[-1:]
    stages = everywhere(path, stages_of(DEGREE)[1:], _RADAU)
    first, last = (torch.tensor([0]), 0 * one, one), (torch.tensor([path.pieces - 1]), one, one)
    terms: list[PathTerm] = [Dynamics(scales, *stages)]
    # A fit takes Gauss–Newton steps, and a switch has no curvature but at its kinks.
    terms[0].is_smooth = not (seen or jumps(problem.specimen_set(torch.float64)))
    for sites, end in ((first, spec.start), (last, spec.end)):
        if end is not None:
            terms.append(term := Ends(scales, *sites))
            term.end = end
    if path.controls:
        terms.append(Controls(scales, *everywhere(path, one.new_tensor([0, 1]), (0.5, 0.5))))
    if spec.has_bounds:
        terms.append(Within(scales, *stages))
    if spec.cost and spec.cost.running:
        terms.append(RunningCost(scales, *stages))
    if spec.cost and spec.cost.final:
        terms.append(FinalCost(scales, *last))
    if seen:
        weights = torch.full_like(seen.t[:, 0], 1 / seen.count)
        terms.append(Misfit(scales, *path.locate(seen.t[:, 0] / problem.horizon), weights))
    return terms
