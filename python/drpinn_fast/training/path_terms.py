"""The terms of the loss for choosing or fitting a trajectory. Each is a function at some sites.

A constraint c ∈ C is an augmented Lagrangian: its residual is c + m - Π(c + m), for a shift m that
is then set to that residual. So no cost is bought by leaving a set.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from drpinn_fast.models.paths import DEGREE, Path
from drpinn_fast.models.splines import stages_of
from drpinn_fast.problems import DifferentialInclusion
from drpinn_fast.problems.calling import finite_rows
from drpinn_fast.problems.gauge import gauged
from drpinn_fast.problems.scales import Slopes
from drpinn_fast.sets import ConvexSet
from drpinn_fast.sets.graph import Bands
from drpinn_fast.sets.interface import controlled, graph_residual, is_separable, jumps

_RADAU = ((16 - 6**0.5) / 36, (16 + 6**0.5) / 36, 1 / 9)  # the weights of the stages
_INSET = 1e-9  # from a piece's ends, where the data may jump


@dataclass
class Units:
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

    def __init__(self, units: Units, pieces: Tensor, along: Tensor, weights: Tensor) -> None:
        self.units, self.pieces, self.along, self.weights = units, pieces, along, weights

    def residuals(self, at: Readings, shift: Tensor | float) -> Tensor:
        return at.x[:, :0]

    def cost(self, at: Readings) -> Tensor:
        return at.x.new_zeros(len(at.x), 1)


def everywhere(
    path: Path, along: Tensor, weights: tuple[float, ...]
) -> tuple[Tensor, Tensor, Tensor]:
    pieces = torch.arange(path.pieces).repeat_interleave(len(along))
    shares = path.knots.diff()[:, None] * along.new_tensor(weights)
    return pieces, along.clamp(_INSET, 1 - _INSET).repeat(path.pieces), shares.flatten()


def _beyond(C: ConvexSet, value: Tensor, shift: Tensor | float, units: Tensor) -> Tensor:
    units = units if is_separable(C) else units.log().mean().exp()
    moved = value + shift * units
    return (moved - C.project(moved)) / units


def velocity(at: Readings, units: Units) -> Tensor:
    """Under the control, with switching terms acting as in an implicit step of γ."""
    with at.problem.locating(at.t, at.x):
        value, switching, _ = controlled(at.problem.admissible(at.t, at.x), at.x, at.control)
        if switching is None:
            return value
        graph = gauged(units.gamma * at.horizon, units.switches, bands=Bands.ALL)
        if units.leaks:
            return value - graph_residual(switching, torch.zeros_like(value), graph)
        return -graph_residual(switching, -value, graph)


class Dynamics(PathTerm):
    def residuals(self, at: Readings, shift: Tensor | float) -> Tensor:
        miss = finite_rows(at.slope - at.horizon * velocity(at, self.units), "rhs", t=at.t, x=at.x)
        return miss / self.units.slope + shift


class Controls(PathTerm):
    def residuals(self, at: Readings, shift: Tensor | float) -> Tensor:
        with at.problem.locating(at.t, at.x):
            parts = controlled(at.problem.admissible(at.t, at.x), at.x, None)[2]
            dims = [dim for _, dim in parts]
            blocks = (
                v.split(dims, -1) for v in (at.control, shift + 0 * at.control, self.units.control)
            )
            return torch.cat(
                [_beyond(part, *own) for (part, _), *own in zip(parts, *blocks, strict=True)], 1
            )


class Within(PathTerm):
    # Its sites outnumber the controls, so their shifts settle slowly, long after the path has.
    leniency = 500.0

    def residuals(self, at: Readings, shift: Tensor | float) -> Tensor:
        return _beyond(at.problem.wishes.within(at.t, at.x), at.x, shift, self.units.state)


class Ends(PathTerm):
    end: ConvexSet

    def residuals(self, at: Readings, shift: Tensor | float) -> Tensor:
        return _beyond(self.end, at.x, shift, self.units.state)


class RunningCost(PathTerm):
    is_constraint = False

    def cost(self, at: Readings) -> Tensor:
        assert at.problem.wishes.cost
        return (
            at.horizon
            * at.problem.wishes.cost.rate(at.t, at.x, at.slope / at.horizon)
            / self.units.cost
        )


class FinalCost(PathTerm):
    is_constraint = False

    def cost(self, at: Readings) -> Tensor:
        assert at.problem.wishes.cost
        return at.problem.wishes.cost.at_end(at.t, at.x) / self.units.cost


class Misfit(PathTerm):
    is_constraint = is_smooth = False

    def residuals(self, at: Readings, shift: Tensor | float) -> Tensor:
        assert at.problem.observations
        return at.problem.observations.misses(at.x) / self.units.cost**0.5


def path_terms(problem: DifferentialInclusion, path: Path, units: Units) -> list[PathTerm]:
    """The dynamics come first."""
    wishes, seen, one = problem.wishes, problem.observations, path.knots[-1:]
    stages = everywhere(path, stages_of(DEGREE)[1:], _RADAU)
    first, last = (torch.tensor([0]), 0 * one, one), (torch.tensor([path.pieces - 1]), one, one)
    terms: list[PathTerm] = [Dynamics(units, *stages)]
    # A fit takes Gauss–Newton steps, and a switch has no curvature but at its kinks.
    terms[0].is_smooth = not (seen or jumps(problem.specimen_set(torch.float64)))
    for sites, end in ((first, wishes.start), (last, wishes.end)):
        if end is not None:
            terms.append(term := Ends(units, *sites))
            term.end = end
    if path.controls:
        terms.append(Controls(units, *everywhere(path, one.new_tensor([0, 1]), (0.5, 0.5))))
    if wishes.has_bounds:
        terms.append(Within(units, *stages))
    if wishes.cost and wishes.cost.running:
        terms.append(RunningCost(units, *stages))
    if wishes.cost and wishes.cost.final:
        terms.append(FinalCost(units, *last))
    if seen:
        weights = torch.full_like(seen.t[:, 0], 1 / seen.count)
        terms.append(Misfit(units, *path.locate(seen.t[:, 0] / problem.horizon), weights))
    return terms
