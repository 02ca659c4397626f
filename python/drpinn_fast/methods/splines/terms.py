"""Least-squares collocation: the terms of a spline window's loss, and their Jacobians.

Each asks a function to vanish at some sites: the graph residual of u_t - L u ∈ F inside, and that
of the flux, or u - g, on the boundary. The start is not a term, since its weights are held.
"""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from drpinn_fast.methods.splines.quadrature import Quadrature, Sites
from drpinn_fast.models.splines import SplineTrial, lagrange, operator_terms
from drpinn_fast.numerics.least_squares import Blocks
from drpinn_fast.problems.base import Inclusion
from drpinn_fast.problems.calling import EvaluationError, finite_rows, linearized
from drpinn_fast.problems.operators import Coefficients
from drpinn_fast.problems.switch_scaling import measure_slopes, scaled_graph_residual
from drpinn_fast.residuals.repelling import SHARP, mean_across, repels
from drpinn_fast.sets.graph import Bands

Miss = Callable[[Tensor, Tensor, Tensor], Tensor]  # of the rate or flux, the state and the points
Derivatives = Sequence[tuple[Sequence[int], Tensor]]

# The boundary's terms weigh as the inclusion would in a layer this many times thinner than the
# distance that a window's diffusion covers. Only a convex domain takes a stiffer one: at an inward
# corner the solution is too singular for the splines to meet both.
_LAYERS, _CONVEX_LAYERS = 2, 100
_NEAR = 0.3  # of the state's size: the range in which a window may meet a switch


class SplineTerm:
    """The function's first argument is `pace` times ∂u/∂t, plus the `derivatives` in space."""

    def __init__(
        self,
        sites: Sites,
        weights: Tensor,
        miss: Miss,
        derivatives: Callable[[Coefficients], Derivatives] = lambda local: [],
        *,
        pace: float = 0.0,
    ) -> None:
        self.sites, self.miss, self.weights = sites, miss, sites.padded(weights)
        self._derivatives, self.pace = derivatives, pace
        self.extra: Tensor | None = None  # further columns of its points
        self._last: tuple[Coefficients, Tensor] | None = None

    def operator(self, local: Coefficients) -> Tensor:
        if self._last is None or not all(map(torch.equal, local[:2], self._last[0][:2])):
            self._last = local, self.sites.combined(self._derivatives(local))
        return self._last[1]


class CollocatedTerm:
    """A term at some times of a window. Its residuals are (C, P, times, components)."""

    def __init__(self, term: SplineTerm, trial: SplineTrial, shares: Tensor) -> None:
        x, problem, scales, dtype = term.sites.x, trial.problem, trial.scales, trial.dtype
        end = scales.start + scales.length
        # The data may jump at the window's end.
        last = end - 2 * torch.finfo(dtype).eps * end - 1e-9 * scales.length
        times = (scales.start + scales.length * shares).clamp(max=last)
        points = [torch.cat([time.expand(len(x), 1), x], 1) for time in times]
        self._operators = [term.operator(problem.local(p.to(dtype))) for p in points]
        if term.extra is not None:
            points = [torch.cat([p, term.extra], 1) for p in points]
        self._term, self._points = term, torch.cat(points)
        self._now, slope = lagrange(trial.network.stages, shares[:, None])
        self._slope = slope * (term.pace / scales.length)

    def _arguments(self, weights: Tensor) -> list[Tensor]:
        sites, firsts, states = self._term.sites, [], []
        local = weights[sites.dofs]
        values = (sites.values @ local.flatten(2)).unflatten(2, weights.shape[1:]).mT
        for operator, now, slope in zip(self._operators, self._now, self._slope, strict=True):
            own = local.mT @ now
            if operator.shape[2] == 1:
                in_space = operator[:, :, 0] @ own
            else:
                in_space = (operator * own.mT[:, None]).sum(-1)
            firsts.append(sites.unpadded(in_space + values @ slope))
            states.append(sites.unpadded(values @ now))
        return [torch.cat(firsts), torch.cat(states)]

    def _weighed(self, rows: Tensor) -> Tensor:
        whole = self._term.sites.padded(rows.unflatten(0, (len(self._now), -1)).transpose(0, 1))
        weights = self._term.weights[:, :, None]
        return whole * weights.view(*weights.shape, *[1] * (rows.ndim - 2))

    def residuals(self, weights: Tensor) -> Tensor:
        first, state = self._arguments(weights)
        return self._weighed(self._term.miss(first, state, self._points))

    def linearized(self, weights: Tensor, damping: float) -> tuple[Tensor, Blocks, list[Blocks]]:
        """The residuals and their Jacobian in the weights of the stages after the first.

        Last come rows that hold back a rate or a flux wherever the residual leaves it free.
        """
        residuals, (by_first, by_state) = linearized(
            self._term.miss, self._arguments(weights), self._points
        )
        freedom = torch.eye(weights.shape[2], dtype=weights.dtype) - by_first
        is_free = damping and self._operators[0].any() and freedom.any()
        dampers = [self._blocks(damping * freedom, 0 * by_state)] if is_free else []
        return self._weighed(residuals), self._blocks(by_first, by_state), dampers

    def _blocks(self, by_first: Tensor, by_state: Tensor) -> Blocks:
        sites = self._term.sites
        by_first, by_state = self._weighed(by_first), self._weighed(by_state)
        mixed = by_first[..., None, :] * self._slope[:, None, 1:, None]
        mixed += by_state[..., None, :] * self._now[:, None, 1:, None]
        slopes = sites.values[:, :, None, None, :, None, None] * mixed[:, :, :, :, None]
        for stage, operator in enumerate(self._operators):
            slopes[:, :, stage, :, :, stage].addcmul_(
                by_first[:, :, stage, :, None], operator.mT[:, :, None]
            )
        return Blocks(slopes.flatten(4).flatten(1, 3), sites.firsts * mixed.shape[-2:].numel())


class GraphMiss:
    """An inclusion's graph residual, with its switches scaled at these points and states."""

    def __init__(
        self, inclusion: Inclusion, dtype: torch.dtype, gamma: float, points: Tensor, state: Tensor
    ) -> None:
        self._inclusion, self._dtype, self._gamma = inclusion, dtype, gamma
        self._inputs = points.shape[1]
        points, state = (v[:: 1 + len(v) // 512].to(dtype) for v in (points, state))
        self.slopes = measure_slopes(inclusion, points, state, Bands.ALL)

    def _residual(self, rate: Tensor, state: Tensor, points: Tensor, gamma: float) -> Tensor:
        rate, state, points = (v.to(self._dtype) for v in (rate, state, points))
        residual = scaled_graph_residual(
            self._inclusion, rate, state, points, gamma, self.slopes, Bands.ALL
        )
        return finite_rows(residual, "the residual", point=points, state=state).double()

    def sharply(self, rate: Tensor, points: Tensor, states: Tensor) -> Tensor:
        rate, points = (v.repeat(len(states), 1) for v in (rate, points))
        residual = self._residual(rate, states.flatten(0, 1), points, SHARP * self._gamma)
        return residual.view_as(states)

    def __call__(self, rate: Tensor, state: Tensor, points: Tensor) -> Tensor:
        """Beside a repelling switch, a further column of a point is its cell's range of states."""
        points, width = points.tensor_split([self._inputs], 1)
        residual = self._residual(rate, state, points, self._gamma)
        if not len(rows := width.nonzero()[:, 0]):
            return residual
        sharp = functools.partial(self.sharply, rate[rows], points[rows])
        return residual.index_copy(0, rows, mean_across(sharp, state[rows], width[rows]))


def _repelled_widths(
    miss: GraphMiss, sites: Sites, points: Tensor, weights: Tensor, size: float
) -> Tensor | None:
    if not miss.slopes or weights.shape[1] > 1:
        return None
    axes = torch.eye(sites.x.shape[1], dtype=torch.long).tolist()
    u, *slopes = (
        sites.unpadded(part @ weights[sites.dofs])
        for part in (sites.values, *map(sites.derivative, axes))
    )
    width = torch.cat(slopes, 1).norm(dim=1, keepdim=True) * sites.measures ** (1 / len(axes))
    sharp = functools.partial(miss.sharply, 0 * u, points)
    try:
        is_near = repels(sharp, u, 2 * width + _NEAR * size)
    except EvaluationError:  # at states that the solution need not take
        return None
    return (width + 1e-9 * size) * is_near[:, None] if is_near.any() else None


def spline_terms(trial: SplineTrial, quadrature: Quadrature) -> list[SplineTerm]:
    """The inclusion comes first."""
    problem, scales, dtype = trial.problem, trial.scales, trial.dtype
    start = trial.network.weights[:, 0]
    edge, per_size = quadrature.edge, 1 / torch.tensor(scales.size, dtype=torch.float64)
    conductivity = problem.conductivities.amax(1)
    layer = (conductivity * scales.length).sqrt().clamp(max=quadrature.size) / _LAYERS

    def midway(sites: Sites) -> tuple[Tensor, Tensor]:
        times = sites.x.new_full((len(sites.x), 1), scales.start + scales.length / 2)
        return torch.cat([times, sites.x], 1), sites.unpadded(sites.values @ start[sites.dofs])

    def negated(local: Coefficients) -> Derivatives:
        return [(orders, -coefficient) for orders, coefficient in operator_terms(local)]

    interior = quadrature.interior
    points, state = midway(interior)
    miss = GraphMiss(problem, dtype, min(scales.gamma, scales.length), points, state)
    terms = [SplineTerm(interior, interior.measures.sqrt() * per_size, miss, negated, pace=1)]
    terms[0].extra = _repelled_widths(miss, interior, points, start, scales.size[0])
    # Without this term, a cut cell that has no points could meet the boundary's terms freely.
    if quadrature.ridge.any():
        depth = min(w.median().item() for w in quadrature.basis.widths) / 20
        weights = (depth * edge.measures).sqrt() * per_size
        terms.append(SplineTerm(edge, weights, miss, negated, pace=1))
    has_flux = problem.flux.applies(edge.x.to(dtype)) if problem.flux else edge.x[:, 0] > torch.inf
    if problem.flux and has_flux.any():
        sites = Sites(quadrature.basis, edge.x[has_flux], edge.measures[has_flux, 0])
        normals = quadrature.region.normals(sites.x)
        axes = torch.eye(edge.x.shape[1], dtype=torch.long)

        def across(local: Coefficients) -> Derivatives:
            conormals = (local.conductivity.double() @ normals[:, None, :, None])[..., 0]
            return list(zip(axes.tolist(), conormals.unbind(-1), strict=True))

        gamma = (_LAYERS * layer / conductivity).min().item()
        miss = GraphMiss(problem.flux, dtype, gamma, *midway(sites))
        terms.append(SplineTerm(sites, (sites.measures / layer).sqrt() * per_size, miss, across))
    if not has_flux.all():
        sites = Sites(quadrature.basis, edge.x[~has_flux], edge.measures[~has_flux, 0])
        if quadrature.region.is_convex and not problem.flux:
            layer = layer * (_LAYERS / _CONVEX_LAYERS)

        def off_value(_: Tensor, state: Tensor, points: Tensor) -> Tensor:
            return state - problem.boundary_values(*points.to(dtype).tensor_split([1], 1))

        weights = conductivity * (sites.measures / layer**3).sqrt() * per_size
        terms.append(SplineTerm(sites, weights, off_value))
    return terms
