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
from drpinn_fast.numerics.bordered import Bordered
from drpinn_fast.numerics.damping import DampingRule
from drpinn_fast.numerics.line_search import Backtracking
from drpinn_fast.numerics.newton import Iterate
from drpinn_fast.problems import DifferentialInclusion

_DAMPING = DampingRule(down=5, up=4, least=1e-9, most=1e12)  # the most is times the penalty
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
        self._constraints = [one for one in self.terms if one.term.is_constraint]
        bounds = [[-math.inf, math.inf], *([u.lower, u.upper] for u in self._unknowns)]
        rows = (torch.arange(len(self.vector)) + 1 - len(weights)).relu()  # weights take the first
        self._bounds = weights.new_tensor(bounds)[rows].unbind(1)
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

    def _linearized(self, penalty: float, *, is_exact: bool) -> tuple[list[Linearized], Tensor]:
        """Returns each term's model, and the gradient of the loss."""
        found = [one.linearized(self.vector, penalty, is_exact=is_exact) for one in self.terms]
        gradient = torch.zeros_like(self.vector)
        for one, own in zip(self.terms, found, strict=True):
            one.pulled_back(own.gradient, gradient)
        return found, gradient

    def step(self, pace: Pace) -> Step:
        """Takes a projected Newton step, damped until its Hessian is positive definite."""
        vector, penalty, count = self.vector, pace.penalty, len(self.path.weights)
        found, gradient = self._linearized(penalty, is_exact=not self._only_follows)
        is_blocked = torch.where(gradient > 0, vector <= self._bounds[0], vector >= self._bounds[1])
        system, metric = Bordered(count), torch.cat([self._metric, self.sizes() ** -2])
        system.update([own.curvature for own in found], self._is_held | is_blocked)

        def evaluate(trial: Tensor) -> Iterate:
            residuals, reached = total(self.terms, trial, penalty)
            return Iterate(trial, reached, residuals)

        def correct(move: Tensor, residuals: list[Tensor]) -> Tensor:
            """Leads back to the floor of the dynamics' valley, which is curved."""
            pull, dynamics = torch.zeros_like(gradient), self.terms[0]
            dynamics.pulled_back(dynamics.correction(found[0], residuals[0], move, penalty), pull)
            return -system.solve(pull)

        loss, rule = evaluate(vector).error, _DAMPING._replace(most=_DAMPING.most * penalty)
        pace.damping, is_definite = rule.search(pace.damping, lambda d: system.factor(d * metric))
        if not is_definite:
            return Step(loss, math.inf, has_moved=False)
        step = -system.solve(gradient)
        promised = -(gradient @ step).item() / 2
        reach = max([_MOST_CHANGE, *(step[count:].abs() / self.sizes()).tolist()])
        search = Backtracking(_SHORTENINGS, _SHORTER, _MOST_CHANGE / reach, _SUFFICIENT * promised)
        share, reached = search.run(vector, loss, step, evaluate, self._bounds, correct)
        if reached is None:
            pace.damping = rule.raised(pace.damping, rule.up**3)
            return Step(loss, promised, has_moved=False)
        vector.copy_(reached.x)
        is_whole, damping = share == 1, pace.damping
        pace.damping = rule.lowered(damping) if is_whole else rule.raised(damping, share**-0.5)
        return Step(loss, promised, has_moved=True)

    def violation(self) -> tuple[float, float]:
        """The largest miss of a constraint or its complementarity, and the mean squares' sum."""
        gaps = [
            (one, one.evaluate(self.vector, 1)[0] - one.multipliers) for one in self._constraints
        ]
        squares = sum((one.term.weights @ gap.square()).sum().item() for one, gap in gaps)
        return max(gap.abs().max().item() / one.term.leniency for one, gap in gaps), squares

    def update_multipliers(self, factor: float) -> None:
        """Multipliers are stored over the penalty, which is about to grow by this factor."""
        for one in self._constraints:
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
        found, system = self._linearized(penalty, is_exact=False)[0], Bordered(len(self._metric))
        system.update([own.curvature for own in found], self._is_held)
        system.factor(_DAMPING.least * torch.cat([self._metric, 0 * self.parameters]))
        return self.scales.cost * system.complement
