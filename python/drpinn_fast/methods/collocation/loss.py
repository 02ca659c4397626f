"""A path's augmented Lagrangian, Σ w (cost + ½ penalty |r|²), with its gradient and its Hessian.

Derivatives in the path come from autograd, and first ones in the parameters from central
differences. A term that is not smooth keeps only the Gauss–Newton part of its Hessian.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from drpinn_fast.methods.collocation.terms import PathTerm, Readings
from drpinn_fast.models.paths import Path
from drpinn_fast.numerics.bordered import Curvature
from drpinn_fast.problems import DifferentialInclusion
from drpinn_fast.problems.calling import EvaluationError, linearized
from drpinn_fast.problems.choices import Unknown

_DIFFERENCE = 1e-6  # of an unknown's size. Functions get it as one number, so no row has its own.
_MOST_ROWS = 30_000  # in copies of the sites, each of which yields a column of derivatives


def parameters_of(problem: DifferentialInclusion) -> list[Unknown]:
    """The coefficients, and then the horizon if it is free."""
    return [*problem.unknowns.values(), *filter(None, [problem.control_spec.horizon])]


class Linearized(NamedTuple):
    residuals: Tensor  # (N, k)
    jacobian: Tensor  # (N, k, readings + parameters)
    gradient: Tensor  # (N, readings + parameters), weighted
    curvature: Curvature


class CollocatedTerm:
    """A term on a path. A vector holds the path's weights, and then the parameters."""

    def __init__(self, problem: DifferentialInclusion, path: Path, term: PathTerm) -> None:
        self.problem, self.term = problem, term
        starts, widths = path.knots[term.pieces], path.knots.diff()[term.pieces]
        self.shares = (starts + widths * term.along)[:, None]
        self._reading = path.reading(term.pieces, term.along)
        self._firsts = term.pieces * path.stride
        self._dofs = self._firsts[:, None] + torch.arange(self._reading.shape[2])
        self._count, self.multipliers = len(path.weights), torch.zeros(1, 1, dtype=torch.float64)

    def read(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        return (self._reading * vector[self._dofs][:, None]).sum(2), vector[self._count :]

    def readings(self, rows: Tensor, parameters: Tensor) -> Readings:
        problem, dim = self.problem, self.problem.dim
        is_free = problem.control_spec.horizon is not None
        horizon = parameters[-1] if is_free else parameters.new_tensor(problem.horizon)
        given = problem.given(dict(zip(problem.unknowns, parameters, strict=False)))
        t = horizon * self.shares.repeat(len(rows) // len(self.shares), 1)
        return Readings(given, horizon, t, *rows.tensor_split([dim, 2 * dim], 1))

    def _residuals(self, rows: Tensor, parameters: Tensor) -> Tensor:
        sites = len(self.shares)
        multipliers = self.multipliers.expand(sites, -1).repeat(len(rows) // sites, 1)
        return self.term.residuals(self.readings(rows, parameters), multipliers)

    def evaluate(self, vector: Tensor, penalty: float) -> tuple[Tensor, float]:
        """The residuals, and its part of the loss."""
        rows, parameters = self.read(vector)
        residuals = self._residuals(rows, parameters)
        cost = self.term.cost(self.readings(rows, parameters))[:, 0]
        each = self._weight(penalty) / 2 * residuals.square().sum(1) + cost
        return residuals, (self.term.weights @ each).item()

    def _weight(self, penalty: float) -> float:
        return penalty if self.term.is_constraint else 1.0

    def pulled_back(self, rows: Tensor, total: Tensor) -> None:
        """Adds a gradient in the readings and the parameters at each site to one in the vector."""
        own, shared = rows.tensor_split([self._reading.shape[1]], 1)
        total.index_add_(0, self._dofs.flatten(), (own[..., None] * self._reading).sum(1).flatten())
        total[self._count :] += shared.sum(0)

    def correction(
        self, found: Linearized, residuals: Tensor, step: Tensor, penalty: float
    ) -> Tensor:
        """The gradient of what the residuals did in this step beyond their linear model."""
        rows, parameters = self.read(step)
        move = torch.cat([rows, parameters.expand(len(rows), -1)], 1)
        excess = residuals - found.residuals - (found.jacobian * move[:, None]).sum(2)
        weights = self._weight(penalty) * self.term.weights[:, None]
        return weights * (found.jacobian * excess[..., None]).sum(1)

    def linearized(self, vector: Tensor, penalty: float, *, is_exact: bool = True) -> Linearized:
        rows, parameters = self.read(vector)
        residuals, weight = self._residuals(rows, parameters), self._weight(penalty)
        by_rows = _jacobian(lambda own: self._residuals(own, parameters), rows, residuals.shape[1])
        by_parameters = self._by_parameters(rows, parameters, residuals)
        jacobian = torch.cat([by_rows, *by_parameters], 2).nan_to_num(0, 0, 0)
        gradient = weight * (jacobian * residuals[..., None]).sum(1)
        hessian = weight * jacobian.mT @ jacobian
        if self.term.is_smooth and (is_exact or not self.term.is_constraint):
            self._add_second_order(rows, parameters, weight * residuals, gradient, hessian)
        weights = self.term.weights[:, None]
        curvature = Curvature(weights[..., None] * hessian, self._reading, self._firsts)
        return Linearized(residuals, jacobian, weights * gradient, curvature)

    def _by_parameters(self, rows: Tensor, parameters: Tensor, residuals: Tensor) -> list[Tensor]:
        columns = []
        for index, unknown in enumerate(parameters_of(self.problem)):
            hop = _DIFFERENCE * max(abs(parameters[index].item()), 1e-2 * unknown.unit)
            ends = [parameters.clone(), parameters.clone()]
            for end, side in zip(ends, (hop, -hop), strict=True):
                end[index] = (end[index] + side).clamp(unknown.lower, unknown.upper)
            ahead, behind = (
                self._residuals(rows, end) if residuals.numel() else residuals for end in ends
            )
            columns.append(((ahead - behind) / (ends[0] - ends[1])[index])[..., None])
        return columns

    def _add_second_order(
        self,
        rows: Tensor,
        parameters: Tensor,
        multipliers: Tensor,
        gradient: Tensor,
        hessian: Tensor,
    ) -> None:
        """Adds the curvature of cost + multipliers · residuals, and the cost's gradient."""
        count, width = rows.shape

        def lagrangian(copies: Tensor, parameters: Tensor) -> Tensor:
            repeats = len(copies) // count
            each = (self._residuals(copies, parameters) * multipliers.repeat(repeats, 1)).sum(1)
            each = each + self.term.cost(self.readings(copies, parameters))[:, 0]
            return self.term.weights.repeat(repeats) @ each

        weights = self.term.weights[:, None]
        by_rows = _jacobian(
            lambda copies: _slopes(lagrangian(copies, parameters), [copies])[0], rows, width
        )
        hessian[:, :width, :width] += by_rows / weights[..., None]
        if multipliers.numel() and not len(parameters):
            return
        with torch.enable_grad():
            inputs = [rows.clone().requires_grad_(), parameters.clone().requires_grad_()]
            first = _slopes(lagrangian(*inputs), inputs)
            # The parameters' part is spread evenly, since only its sum counts.
            if not multipliers.numel():
                shared = (first[1] / weights.sum()).expand(count, -1)
                gradient += torch.cat([first[0] / weights, shared], 1).detach()
            for index, slope in enumerate(first[1], width):
                across, corner = (
                    part.detach().nan_to_num(0, 0, 0) for part in _slopes(slope, inputs)
                )
                hessian[:, index, :width] += across / weights
                hessian[:, :width, index] += across / weights
                hessian[:, index, width:] += corner / weights.sum()


def _slopes(value: Tensor, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
    if not value.requires_grad:
        return [torch.zeros_like(v) for v in inputs]
    return torch.autograd.grad(value, inputs, create_graph=True, materialize_grads=True)


def _jacobian(function: Callable[[Tensor], Tensor], rows: Tensor, columns: int) -> Tensor:
    """The Jacobian, (N, columns, inputs), of a function whose rows do not interact."""
    return linearized(function, [rows], columns=columns, most_rows=_MOST_ROWS)[1][0]


def total(
    terms: Sequence[CollocatedTerm], vector: Tensor, penalty: float
) -> tuple[list[Tensor], float]:
    """The residuals and the loss, which is infinite where a function fails."""
    try:
        residuals, parts = zip(*(one.evaluate(vector, penalty) for one in terms), strict=True)
    except EvaluationError:
        return [], math.inf
    return list(residuals), sum(parts) if math.isfinite(sum(parts)) else math.inf
