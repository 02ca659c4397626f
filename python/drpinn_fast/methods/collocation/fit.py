"""Damped Newton steps on one path's augmented Lagrangian, with a second-order correction.

A step solves (H + λ M) s = -g, where M weighs each unknown by its scale. A parameter at a bound
is held there. The path's knots and the penalty do not change here.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from drpinn_fast.methods.collocation.loss import CollocatedTerm, Linearized, parameters_of, total
from drpinn_fast.methods.collocation.terms import (
    Dynamics,
    PathScales,
    everywhere,
    path_terms,
    velocity,
)
from drpinn_fast.models.paths import Path
from drpinn_fast.optimizers.bordered import Bordered
from drpinn_fast.problems import DifferentialInclusion

_LEAST_DAMPING, _MOST_DAMPING = 1e-9, 1e12
_DAMPING_DOWN, _DAMPING_UP = 5, 4
_SHORTENINGS, _SHORTER = 8, 0.4  # of a step that does not gain this share of what it promised:
_SUFFICIENT = 1e-3
_UNDER_WAY = 1e-3
_MOST_CHANGE = 0.5  # of a parameter's size in one step


@dataclass
class Pace:
    penalty: float
    damping: float = 1.0


class Step(NamedTuple):
    loss: float  # before it
    promised: float  # the decrease that a whole step would bring by its model
    has_moved: bool


class PathFit:
    """With `only_follows`, the start, the controls and the parameters stay as they are."""

    def __init__(
        self,
        problem: DifferentialInclusion,
        path: Path,
        parameters: Tensor,
        scales: PathScales,
        *,
        only_follows: bool = False,
    ) -> None:
        self.problem, self.scales, self._unknowns = problem, scales, parameters_of(problem)
        self.vector = torch.cat([path.weights, parameters])
        weights, self.parameters = self.vector.tensor_split([len(path.weights)])
        self.path = path = Path(path.knots, weights, path.dim)
        terms = path_terms(problem, path, scales)[: 1 if only_follows else None]
        self.terms = [CollocatedTerm(problem, path, term) for term in terms]
        bounds = [[u.lower, u.upper] for u in self._unknowns]
        self._bounds = weights.new_tensor(bounds).view(-1, 2).T
        self._only_follows = only_follows
        widths = path.knots.diff()[:, None]
        lengths = torch.cat([widths.repeat_interleave(3, 0), widths[-1:]])
        states = lengths / 3 / scales.state**2
        controls = (widths / 2 / scales.control**2)[:, None].expand(-1, 2, -1)
        self._metric = Path.through(path.knots, states, controls).weights
        is_start = (torch.arange(len(states)) == 0)[:, None].expand_as(states)
        is_held = Path.through(path.knots, is_start, controls > 0).weights
        self._is_held = torch.cat([is_held, is_held.new_ones(len(parameters))]) & only_follows

    def sizes(self) -> Tensor:
        """The size of each parameter, against which its changes are measured."""
        least = self.parameters.new_tensor([u.unit / 10 for u in self._unknowns])
        return self.parameters.abs().maximum(least)

    def _assembled(
        self, penalty: float, *, is_exact: bool
    ) -> tuple[list[Linearized], Tensor, Bordered]:
        found = [one.linearized(self.vector, penalty, is_exact=is_exact) for one in self.terms]
        gradient = torch.zeros_like(self.vector)
        for one, own in zip(self.terms, found, strict=True):
            one.pulled_back(own.gradient, gradient)
        return found, gradient, Bordered([own.curvature for own in found], len(self.path.weights))

    def step(self, pace: Pace) -> Step:
        found, gradient, system = self._assembled(pace.penalty, is_exact=not self._only_follows)
        loss = total(self.terms, self.vector, pace.penalty)[1]
        count, (lower, upper) = len(self.path.weights), self._bounds
        is_held, metric = self._is_held.clone(), torch.cat([self._metric, self.sizes() ** -2])
        is_held[count:] |= torch.where(
            gradient[count:] > 0, self.parameters <= lower, self.parameters >= upper
        )
        while not system.factor(pace.damping * metric, is_held):
            if pace.damping > _MOST_DAMPING * pace.penalty:
                return Step(loss, math.inf, has_moved=False)
            pace.damping *= _DAMPING_UP
        step = -system.solve(gradient)
        promised = -(gradient @ step).item() / 2
        changes = torch.cat([step[count:].abs() / self.sizes(), step.new_tensor([_MOST_CHANGE])])
        first = share = _MOST_CHANGE / changes.max().item()
        bend = None
        for _ in range(_SHORTENINGS):
            trial = self.vector + share * step + (0 if bend is None else share**2 * bend)
            trial[count:] = trial[count:].clamp(lower, upper)
            residuals, reached = total(self.terms, trial, pace.penalty)
            if reached <= loss - _SUFFICIENT * share * promised:
                self.vector.copy_(trial)
                eased = pace.damping / _DAMPING_DOWN if share == 1 else pace.damping * share**-0.5
                pace.damping = max(eased, _LEAST_DAMPING)
                return Step(loss, promised, has_moved=True)
            if bend is None and residuals and share == first:
                # The constraints' valley is curved, so the search goes on along an arc.
                pull = torch.zeros_like(gradient)
                one = self.terms[0]
                one.pulled_back(
                    one.correction(found[0], residuals[0], trial - self.vector, pace.penalty), pull
                )
                bend = -system.solve(pull) / share**2
            else:
                share *= _SHORTER
        pace.damping = min(pace.damping * _DAMPING_UP**3, _MOST_DAMPING)
        return Step(loss, promised, has_moved=False)

    def _constraints(self) -> list[CollocatedTerm]:
        return [one for one in self.terms if one.term.is_constraint]

    def violation(self) -> tuple[float, float]:
        """The largest miss of a constraint or its complementarity, and the mean squares' sum."""
        gaps = [
            (one, one.evaluate(self.vector, 1)[0] - one.multipliers) for one in self._constraints()
        ]
        squares = sum((one.term.weights @ gap.square()).sum().item() for one, gap in gaps)
        return max(gap.abs().max().item() / one.term.leniency for one, gap in gaps), squares

    def update_multipliers(self, factor: float) -> None:
        """Multipliers are stored over the penalty, which is about to grow by this factor."""
        for one in self._constraints():
            one.multipliers = one.evaluate(self.vector, 1)[0] / factor

    def take_multipliers(self, other: "PathFit") -> None:
        for one, old in zip(self.terms, other.terms, strict=False):
            if len(old.multipliers) == len(old.shares):
                middles = (old.shares[1:, 0] + old.shares[:-1, 0]) / 2
                rows = torch.bucketize(one.shares[:, 0].contiguous(), middles)
                one.multipliers = old.multipliers[rows]

    def objective(self, vector: Tensor | None = None) -> float:
        """The cost, or half of the mean squared miss of the observations."""
        others = [one for one in self.terms if not one.term.is_constraint]
        vector = self.vector if vector is None else vector
        return self.scales.cost * total(others, vector, 0)[1] if others else 0.0

    def defects(self) -> Tensor:
        """The largest relative residual of the dynamics on each piece, off its stages."""
        along = self.vector.new_tensor([0, 0.4, 0.85])
        slopes = self.terms[0].read(self.vector)[0][:, self.path.dim : 2 * self.path.dim]
        least = 1e-2 * self.scales.slope.maximum(self.scales.reach)
        scales = replace(self.scales, slope=slopes.abs().amax(0).maximum(least))
        dynamics = Dynamics(scales, *everywhere(self.path, along, (0, 0, 0)))
        probe = CollocatedTerm(self.problem, self.path, dynamics)
        return probe.evaluate(self.vector, 1)[0].norm(dim=1).view(-1, 3).amax(1)

    def turning(self) -> Tensor:
        """The pieces on which a switch is under way, so that the velocity depends on γ."""
        dynamics = self.terms[0]
        at = dynamics.readings(*dynamics.read(self.vector))
        wider = replace(self.scales, gamma=2 * self.scales.gamma)
        change = at.horizon * (velocity(at, self.scales) - velocity(at, wider)) / self.scales.slope
        return change.abs().view(self.path.pieces, -1).amax(1) > _UNDER_WAY

    def information(self, penalty: float) -> Tensor:
        """The Gauss–Newton matrix of the objective in the parameters, which the path follows."""
        system = self._assembled(penalty, is_exact=False)[2]
        damping = _LEAST_DAMPING * torch.cat([self._metric, 0 * self.parameters])
        system.factor(damping, self._is_held)
        return self.scales.cost * getattr(system, "reduced", torch.diag(0 * self.parameters))
