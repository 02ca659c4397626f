"""The Gauss–Newton method on one window of splines, and estimates of the error that it leaves.

A step solves JᵀJ s = -Jᵀr for the weights at Radau's stages, and one banded factor serves for as
long as it gains quickly. The window's length and knots do not change here.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from drpinn_fast.methods.splines.quadrature import Quadrature
from drpinn_fast.methods.splines.terms import CollocatedTerm, spline_terms
from drpinn_fast.models.splines import SplineTrial, lagrange
from drpinn_fast.numerics.least_squares import BlockLeastSquares
from drpinn_fast.numerics.line_search import Backtracking
from drpinn_fast.numerics.newton import Iterate, Newton
from drpinn_fast.problems.calling import EvaluationError

_HALVING = Backtracking(tries=4)
_CHORD = Newton(tolerance=0.0, most_steps=50, contraction=0.5)
_PROBES = {2: (0.08, 0.68), 3: (0.03, 0.4, 0.86)}  # shares of the window between its stages
_UNSEEN, _SINGULAR = 0.05, 0.02  # weights of those errors; the first mostly averages out over time
_MEMORY = 2  # times the time so far, for which a residual is taken to last
_OF_CORRECTION = 0.3  # a defect changes sign within the window, so the error is about this share


class Step(NamedTuple):
    loss: float  # before it
    left: float  # the relative size of the change that is still called for
    is_whole: bool  # it did not have to be shortened


class SplineFit:
    def __init__(self, trial: SplineTrial, quadrature: Quadrature) -> None:
        self.trial, self.quadrature, network = trial, quadrature, trial.network
        self.terms = spline_terms(trial, quadrature)
        self._collocated = self._at(network.stages[1:])
        interior = quadrature.interior
        shares = interior.measures * quadrature.region.importance(interior.x)
        self._shares = interior.padded(shares / shares.sum())
        block = network.weights[0, 1:].numel()
        offsets = (quadrature.basis.offsets[:, None] * block + torch.arange(block)).flatten()
        self._system = BlockLeastSquares(offsets, quadrature.ridge.repeat_interleave(block))

    def _at(self, shares: Tensor) -> list[CollocatedTerm]:
        return [CollocatedTerm(term, self.trial, shares) for term in self.terms]

    def rms(self, weights: Tensor) -> Tensor:
        """The root mean square of each component in space, at the stage where it is largest."""
        interior = self.quadrature.interior
        values = interior.values @ weights.flatten(1)[interior.dofs]
        return (self._shares * values.square()).sum((0, 1)).sqrt().view(weights.shape[1:]).amax(0)

    def sizes(self) -> Tensor:
        """A state that starts from zero is measured against what it has become."""
        weights = self.trial.network.weights
        return self.rms(weights).maximum(weights.new_tensor(self.trial.scales.size))

    def _correction(self, residuals: list[Tensor]) -> Tensor:
        n_basis, stages, components = self.trial.network.weights.shape
        found = self._system.solve([r.flatten(1)[..., None] for r in residuals])
        return torch.nn.functional.pad(found.view(n_basis, stages - 1, components), (0, 0, 1, 0))

    def _relative(self, change: Tensor) -> float:
        return (self.rms(change) / self.sizes()).max().nan_to_num(math.inf).item()

    def _with_loss(self, weights: Tensor) -> Iterate:
        try:
            residuals = [term.residuals(weights) for term in self._collocated]
        except EvaluationError:
            return Iterate(weights, math.inf, None)  # only a trial step
        return Iterate(weights, _loss(residuals), residuals)

    def _with_correction(self, at: Iterate) -> Iterate:
        """Measures the iterate by the change that it still calls for, in place of its loss."""
        change = at.residual and self._correction(at.residual)
        return at if change is None else Iterate(at.x, self._relative(change), change)

    def step(self, enough: float, damping: float) -> Step:
        """Takes a Gauss–Newton step, and chord steps while they gain, until `enough` is left."""
        weights, unit = self.trial.network.weights, self.trial.scales.length**2
        found = (term.linearized(weights, damping) for term in self._collocated)
        residuals, blocks, dampers = map(list, zip(*found, strict=True))
        self._system.update(blocks, [d for own in dampers for d in own])
        loss = _loss(residuals)
        if not self._system.factor():
            return Step(loss * unit, math.inf, is_whole=False)
        _, left, change = self._with_correction(Iterate(weights, loss, residuals))
        # A change that is small enough is taken even if rounding makes the loss rise.
        ceiling = math.inf if left <= enough else loss
        share, reached = _HALVING.run(weights, ceiling, -change, self._with_loss)
        if reached:
            weights.copy_(reached.x)
        if not reached or share < 1:
            return Step(loss * unit, left, is_whole=False)
        if (now := self._with_correction(reached)).error <= _CHORD.contraction * left:
            now = _CHORD.solve(
                now,
                lambda trial: self._with_correction(self._with_loss(trial)),
                lambda change: change,
                is_last=lambda _, start, __: start.error <= enough,
            )
            weights.copy_(now.x)
        return Step(loss * unit, now.error, is_whole=True)

    def error_in_time(self) -> float:
        """The change that the residual between the stages calls for, beyond that at the stages."""
        weights, stages = self.trial.network.weights, self.trial.network.stages[1:]
        probes = stages.new_tensor(_PROBES[len(stages)])
        trained = [term.residuals(weights) for term in self._collocated]
        defects = [
            term.residuals(weights) - (own.mT @ lagrange(stages, probes[:, None])[0].T).mT
            for term, own in zip(self._at(probes), trained, strict=True)
        ]
        return _OF_CORRECTION * max(
            self._relative(self._correction([d[:, :, k, None].expand_as(d) for d in defects]))
            for k in range(len(probes))
        )

    def residual_errors(self) -> list[Tensor]:
        """The squared error that the residual suggests, in each slab of cells along each axis.

        One part is a source that the trained points are blind to. The other is there only if the
        operator or the boundary can make a singularity, which least squares would round off at the
        cost of the whole solution.
        """
        trial, quadrature, problem = self.trial, self.quadrature, self.trial.problem
        scales, region = trial.scales, quadrature.region
        time, moments = scales.start + scales.length * trial.network.stages[-2], []
        for grid in (quadrature.grid, quadrature.finer_grid):
            points = torch.cat([time.expand(len(grid.x), 1), grid.x], 1)
            rows = [
                self.terms[0].miss(*trial.state_and_rate(p.to(trial.dtype))[::-1], p)
                for p in points.split(8192)
            ]
            shares = grid.volumes[:, None] * region.importance(grid.x)
            residual = torch.cat(rows) / self.sizes() * min(scales.time, _MEMORY * time.item())
            whole = grid.spread(torch.cat([residual, residual**2], 1) * shares / shares.sum())
            moments.append(
                [grid.by_cell(whole, axis).chunk(2, 1) for axis in range(len(grid.ticks))]
            )
        is_mixed = problem.flux and not problem.flux.is_everywhere
        is_regular = problem.operator.is_constant and region.is_convex and not is_mixed
        weight = 0.0 if is_regular or not region.has_boundary else _SINGULAR**2
        return [
            (
                (_UNSEEN * (seen - mean)) ** 2 + weight * square * square.sum(0) / len(moments[0])
            ).amax(1)
            for (seen, _), (mean, square) in zip(*moments, strict=True)
        ]


def _loss(residuals: list[Tensor]) -> float:
    return sum(r.square().sum().item() for r in residuals)
