"""De Boor's equidistribution: knots that give each cell the same share of a spline basis's error.

A cell of width h errs as h³ times the jump of the third derivative. Each axis is refined by itself,
so a slanted front refines the whole box.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from drpinn_fast.methods.splines.quadrature import Quadrature
from drpinn_fast.models.basis import SUPPORT, Basis
from drpinn_fast.models.splines import Splines
from drpinn_fast.problems import SpatialProblem

# By the number of dimensions: the fewest cells along an axis, and the shortest, as a share of it.
_FEWEST = {1: 64, 2: 20, 3: 8}
_SHORTEST = {1: 1e-5, 2: 1e-3, 3: 5e-3}
_MOST_BASIS = {1: 4000, 2: 10_000, 3: 4500}
# A jump J of the third derivative goes with an error of J h³ over this. It is 1,100 for the best
# fit to a smooth function, and a few times less for a solution or at a kink.
_JUMPS_PER_ERROR = 200
_USUAL_SHARE, _STRICTEST, _LAXEST = 0.22, 0.2, 8  # of the most B-splines; then of the goal
_ORDER = 3  # of the error in the cells' width: 4 where the solution is smooth, and 2 at a front
_MOST_MERGED, _MOST_SPLIT = 2, 4  # at once
_GRADING = 0.3  # by which a cell may be wider than its neighbour
_MARGIN = 1  # cells, by which fine ones are extended, since fronts move


class Plan(NamedTuple):
    basis: Basis
    error: float  # now
    expected: float  # with the new knots


def roughness(quadrature: Quadrature, weights: Tensor) -> list[Tensor]:
    """The squared error of these weights, in each slab of cells along each axis."""
    basis, grid, found = quadrature.basis, quadrature.grid, []
    shares = grid.spread(grid.volumes[:, None] * quadrature.region.importance(grid.x))
    shares = shares / shares.sum()
    for axis, width in enumerate(basis.widths):
        field = basis.as_grid(weights)
        for other, ticks in enumerate(grid.ticks):
            x = ticks[:: grid.order] if other == axis else ticks
            cells = basis.cells(other, x)
            factors = basis.factors(other, x, cells, SUPPORT)[:, -1 if other == axis else 0]
            local = field.movedim(other, -1)[..., cells[:, None] + torch.arange(SUPPORT)]
            field = (local * factors).sum(-1).movedim(-1, other)
        own = shares.movedim(axis, 0).unflatten(0, (-1, grid.order))
        # Only lines that are inside throughout a cell tell anything of it.
        own = own.sum(1) * (own > 0).all(1)
        jumps = field.movedim(axis, 0).diff(dim=0).square() * own[1:].minimum(own[:-1])
        errors = jumps.flatten(1, -2).sum(1) if jumps.ndim > 2 else jumps
        errors = errors.amax(1) * (width[1:] * width[:-1]) ** 3 / _JUMPS_PER_ERROR**2
        errors = torch.cat([errors[:1], errors, errors[-1:]])
        found.append((errors[1:] + errors[:-1]) / 2)
    return found


class Planner:
    def __init__(self, problem: SpatialProblem, splines: Splines) -> None:
        self._lower, self._upper = problem.region.lower, problem.region.upper
        dim = problem.space_dim
        # A factorization costs the cube of the components, times n_basis to the power 3 - 2 / dim.
        self._most = splines.most_units or _MOST_BASIS[dim] / problem.dim ** (2 / (3 - 2 / dim))
        self._fewest = max(1, min(_FEWEST[dim], int(self._most ** (1 / dim)) - SUPPORT + 1))
        self._shortest = _SHORTEST[dim]

    def laxness(self, n_basis: int) -> float:
        """The factor for a goal: accuracy is cheap with few B-splines, and dear with many.

        In one dimension a step costs about the same whatever their number.
        """
        share = n_basis / self._most / _USUAL_SHARE
        return 1.0 if len(self._lower) == 1 else min(max(share**1.6, _STRICTEST), _LAXEST)

    def first(self) -> Basis:
        ends = zip(self._lower.tolist(), self._upper.tolist(), strict=True)
        return Basis(
            [torch.linspace(*pair, self._fewest + 1, dtype=torch.float64) for pair in ends]
        )

    def plan(self, basis: Basis, squares: list[Tensor], goal: float) -> Plan:
        """The fewest knots that meet the goal, or failing that the best that are affordable."""
        errors, widths = [s.numpy() for s in squares], [w.numpy() for w in basis.widths]
        asked, goal = goal, goal * self.laxness(0)
        while True:
            allowed = goal**2 / len(errors)
            splits = [self._splits(w, e, allowed) for w, e in zip(widths, errors, strict=True)]
            counts = [math.ceil(s.sum() - 1e-9) for s in splits]
            n_basis = math.prod(c + SUPPORT - 1 for c in counts)
            if (n_basis <= self._most and goal >= asked * self.laxness(n_basis)) or goal > 1e3:
                break
            goal *= 1.3
        knots = []
        for old, split, count in zip(basis.knots, splits, counts, strict=True):
            passed = np.concatenate([[0], split.cumsum()])
            even = np.linspace(0, passed[-1], count + 1)
            knots.append(torch.from_numpy(np.interp(even, passed, old.numpy())))
        expected = sum((e / s ** (2 * _ORDER)).sum() for e, s in zip(errors, splits, strict=True))
        return Plan(Basis(knots), math.sqrt(sum(e.sum() for e in errors)), math.sqrt(expected))

    def _splits(self, widths: np.ndarray, squares: np.ndarray, allowed: float) -> np.ndarray:
        """Says into how many cells each should go."""
        side, need = widths.sum(), squares ** (1 / (2 * _ORDER + 1))
        # Cells that are as short as they get must not make the others pay for them.
        is_open = widths > 1.5 * self._shortest * side
        splits = need * (need[is_open].sum() / allowed) ** (1 / (2 * _ORDER))
        wanted = widths / splits.clip(1 / _MOST_MERGED, _MOST_SPLIT)
        wanted = wanted.clip(self._shortest * side, side / self._fewest)
        padded = np.pad(wanted, _MARGIN, "edge")
        wanted = np.lib.stride_tricks.sliding_window_view(padded, 2 * _MARGIN + 1).min(1)
        slope = _GRADING * (widths.cumsum() - widths / 2)
        wanted = np.minimum.accumulate(wanted - slope) + slope
        return widths / (np.minimum.accumulate((wanted + slope)[::-1])[::-1] - slope)
