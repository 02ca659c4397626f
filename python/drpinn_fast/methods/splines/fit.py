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
from drpinn_fast.optimizers.banded import Banded
from drpinn_fast.problems.calling import EvaluationError

_HALVINGS = 4  # of a step that raises the loss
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
        self._model: Banded

    def _at(self, shares: Tensor) -> list[CollocatedTerm]:
        return [term.at(self.trial, shares) for term in self.terms]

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
        found = self._model.solve([r.flatten(1)[..., None] for r in residuals])
        return torch.nn.functional.pad(found.view(n_basis, stages - 1, components), (0, 0, 1, 0))

    def _relative(self, change: Tensor) -> float:
        return (self.rms(change) / self.sizes()).max().nan_to_num(math.inf).item()

    def _residuals(self, weights: Tensor) -> tuple[list[Tensor], float]:
        try:
            residuals = [term.residuals(weights) for term in self._collocated]
        except EvaluationError:
            return [], math.inf  # only a trial step
        return residuals, _loss(residuals)

    def step(self, enough: float, damping: float) -> Step:
        """It goes on with one Jacobian while that gains quickly, or until `enough` is left."""
        weights, quadrature = self.trial.network.weights, self.quadrature
        found = (term.linearized(weights, damping) for term in self._collocated)
        residuals, blocks, dampers = map(list, zip(*found, strict=True))
        block = weights[0, 1:].numel()
        offsets = (quadrature.basis.offsets[:, None] * block + torch.arange(block)).flatten()
        ridge = quadrature.ridge.repeat_interleave(block)
        self._model = Banded(blocks, offsets, ridge, [d for own in dampers for d in own])
        loss, change = _loss(residuals), self._correction(residuals)
        left = self._relative(change)
        for halvings in range(_HALVINGS):
            residuals, reached = self._residuals(weights - change / 2**halvings)
            if reached <= loss or (left <= enough and residuals):
                break
        else:
            return Step(loss * self.trial.scales.length**2, left, is_whole=False)
        weights -= change / 2**halvings
        while not halvings:
            change, before = self._correction(residuals), left
            if (left := self._relative(change)) > before / 2:
                break
            if left > enough:
                residuals, _ = self._residuals(weights - change)
            if residuals:
                weights -= change
            if left <= enough or not residuals:
                break
        return Step(loss * self.trial.scales.length**2, left, is_whole=not halvings)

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
        """For each slab of cells along each axis, the squared error that its residual suggests.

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
