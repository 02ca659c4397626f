"""Awkward intersections drawn from a seed, and a judge of their answers.

Each set is built around a point that it is known to hold, unless a clash is added on purpose. The
judge knows only the optimality conditions, which it tests with SciPy's non-negative least squares.
"""

from math import inf
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import nnls

import drpinn_fast as dr

# Relative errors that count as right. Single precision's allow for a hundred roundings.
TOLERANCE = {np.float64: 1e-9, np.float32: 2e-5}


class Part(NamedTuple):
    kind: type
    numbers: tuple[np.ndarray, ...]
    is_own: bool  # whether each point gets a copy of its own

    def build(self, points):
        tensors = [torch.from_numpy(number) for number in self.numbers]
        return self.kind(*[t.repeat(points, *[1] * t.ndim) if self.is_own else t for t in tensors])

    def as_rows(self, y):
        """G and h of G y <= h. An ellipsoid gives its tangent plane at y."""
        first, second, *rest = (number.astype(float) for number in self.numbers)
        if self.kind is dr.Polyhedron:
            return first, second
        if self.kind is dr.Affine:
            return np.vstack([first, -first]), np.hstack([second, -second])
        if self.kind is dr.Box:
            return np.vstack([np.eye(len(y)), -np.eye(len(y))]), np.hstack([second, -first])
        on_sphere = (y - rest[0]) @ second / first
        normal = second @ (on_sphere / first)
        return normal[None], (normal @ y + (1 - on_sphere @ on_sphere) / 2)[None]


class Draw(NamedTuple):
    parts: list[Part]
    x: np.ndarray
    metric: np.ndarray | None
    on_empty: str
    clashes: bool
    masked: np.ndarray  # the coordinates that x holds far under their lower bounds
    units: np.ndarray  # of the variables
    is_tracked: bool  # whether a gradient is taken too, for which the search saves its faces

    def project(self):
        C = dr.Intersection(
            *[part.build(len(self.x)) for part in self.parts], on_empty=self.on_empty
        )
        if not self.is_tracked:
            return C.project(self.x, metric=self.metric)
        x = torch.from_numpy(self.x).requires_grad_()
        y = C.project(x, metric=self.metric)
        (gradient,) = torch.autograd.grad(y.sum(), x)
        return torch.where(gradient.isfinite(), y, torch.nan).detach().numpy()


def draw(seed):
    dice = np.random.default_rng(seed)

    def chance(share):
        return dice.random() < share

    def dtype():
        return np.float32 if is_mixed and chance(0.5) else np.float64

    def room(count):
        return dice.exponential(size=count) * (dice.random(count) < 0.6)

    def matrix(most):
        count = dice.integers(0 if chance(0.02) else 1, max(most, 1) + 1)
        rows = dice.normal(size=(count, dim)) * (dice.random((count, dim)) < dice.uniform(0.3, 1.5))
        rows = (3 * rows).round() if chance(0.5) else rows
        if chance(0.3):  # dependent rows
            rows = np.vstack([rows, dice.integers(-1, 2, (dice.integers(1, 3), count)) @ rows])
        # Dust among the entries. Times a mask it would be a force, and no longer dust.
        if chance(0.1) and not masked.any():
            rows = (
                np.where(rows == 0, 1e-17 * dice.normal(size=rows.shape), rows)
                * rows.any(1)[:, None]
            )
        return rows / units * 10 ** (row_range * dice.uniform(-1, 1, (len(rows), 1)))

    def add(kind, *numbers):
        stored = dtype()
        parts.append(Part(kind, tuple(np.asarray(n, stored) for n in numbers), chance(own_share)))

    dim = int(dice.choice([1, 2, 2, 3, 3, 4, 5, 6, 8, 13, 24]))
    is_mixed, own_share, row_range = chance(0.4), 0.5 * chance(0.4), 6 * chance(0.4)
    scale = 10.0 ** dice.integers(-6, 7) if chance(0.4) else 1.0
    units = scale * 10 ** (dice.uniform(-1.5, 1.5, dim) * chance(0.3))
    inside = dice.normal(size=dim).round(dice.choice([0, 9])) * units
    clashes, is_round, parts = chance(0.25), chance(0.2), []
    has_box = chance(0.6)
    masked = (dice.random(dim) < 0.3) & has_box & (not clashes) & (not is_round) & chance(0.3)
    masked[0] = False

    for _ in range(dice.integers(3)):
        E = matrix(dim // 2)
        dust = 1e-16 * np.abs(E) @ units * dice.normal(size=len(E)) * chance(0.3)
        add(dr.Affine, E, E @ inside + dust * (np.abs(inside) > 0.5 * units).any() * (scale <= 1))
    for _ in range(dice.integers(1, 4)):
        G = matrix(dice.choice([1, dim, 3 * dim]))
        h = G @ inside + room(len(G)) * np.linalg.norm(G * units, axis=1)
        if chance(0.3):  # opposite rows, which make equalities
            flipped = -G[: dim // 2 + 1] * dice.choice([1, 1.3])
            G, h = np.vstack([G, flipped]), np.hstack([h, flipped @ inside])
        if chance(0.1):  # a row of dust, which always holds
            G, h = np.vstack([G, 1e-17 * dice.normal(size=dim) / units]), np.hstack([h, 0.1])
        add(dr.Polyhedron, G, h)
    box_as_rows = chance(0.2) and not clashes
    if has_box:
        lower = inside - room(dim) * units * ~masked
        upper = inside + np.where(room(dim) > 1, inf, room(dim) * units)
        if box_as_rows:
            add(dr.Polyhedron, np.vstack([np.eye(dim), -np.eye(dim)]), np.hstack([upper, -lower]))
        else:
            add(dr.Box, lower, upper)
    if is_round:
        axes = scale * 10 ** (dice.uniform(0, 1) + dice.uniform(-1, 1, dim) * chance(0.5))
        turn = np.linalg.qr(dice.normal(size=(dim, dim)))[0] if chance(0.5) else np.eye(dim)
        place = dice.normal(size=dim)
        place *= dice.uniform(0, 0.95) / np.linalg.norm(place)
        add(dr.Ellipsoid, axes, turn, inside - turn @ (axes * place))
    if clashes:  # rows whose sum reads 0 <= a negative number
        G = dice.normal(size=(dice.integers(1, 4), dim)) / units
        G = np.vstack([G, -dice.uniform(0.5, 2, len(G)) @ G])
        size = np.linalg.norm(G * units, axis=1)
        add(dr.Polyhedron, G, G @ inside - 10 ** dice.uniform(-2, 1, len(G)) * size)

    metric = None
    if chance(0.3):
        turn = np.linalg.qr(dice.normal(size=(dim, dim)))[0]
        turn = np.eye(dim) if masked.any() or chance(0.4) else turn
        metric = (turn * 10 ** (dice.choice([1, 4]) * dice.uniform(-1, 1, dim))) @ turn.T
    x = inside + dice.normal(size=(2, dim)) * units * 10 ** dice.uniform(-3, [[1], [7]])
    may_be_endless = metric is None and not box_as_rows
    x[:, masked] = -dice.choice([1e30, 3e38, inf] if may_be_endless else [1e30, 3e38])
    on_empty = str(dice.choice(["raise", "nan", "nearest", "nearest"]))
    return Draw(parts, x.astype(dtype()), metric, on_empty, clashes, masked, units, chance(0.5))


def _unexplained(normals, force):
    """What is left of a force once the normals have carried all of it that they can."""
    normals = np.vstack([normals, 0 * force])
    return nnls(normals.T, force, maxiter=100 * len(normals))[1]


def _error(case, x, y):
    """The worst miss of the optimality conditions, as a multiple of what counts as right."""
    blocks = [part.as_rows(y) for part in case.parts]
    G, h = np.vstack([G for G, _ in blocks]), np.hstack([h for _, h in blocks])
    owners = [part for part, (_, h) in zip(case.parts, blocks, strict=True) for _ in h]
    lengths = np.linalg.norm(G, axis=1)
    kept = (lengths > 0) & (h < inf)
    G, h = G[kept] / lengths[kept, None], h[kept] / lengths[kept]
    own = np.array([TOLERANCE[part.numbers[0].dtype.type] for part in owners])[kept]
    is_soft = np.array([part.kind is dr.Polyhedron for part in owners], bool)[kept] & case.clashes
    # Each row is measured by its own terms, where each variable has at least its unit.
    excess, terms = G @ y - h, np.abs(G) @ (np.abs(y) + case.units + 1e-4 * np.abs(y).max())
    own = np.maximum(own, TOLERANCE[case.x.dtype.type])
    # Only a coarse row that is tight can blur the others.
    tolerance = own[excess > -own * terms].max(initial=TOLERANCE[case.x.dtype.type])
    tight = excess > -tolerance * terms
    errors = [(excess / terms)[~is_soft].max(initial=0)]
    if case.clashes:
        violation = excess.clip(min=0) * is_soft
        size = (violation + terms)[tight & is_soft].sum()
        errors.append(_unexplained(G[tight & ~is_soft], -violation @ G) / size)
        is_flat = np.array([part.kind is not dr.Ellipsoid for part in owners], bool)[kept]
        without = _unexplained(G[tight & ~is_soft & is_flat], -violation @ G) / size
        if without > 30 * errors[-1] + 1e-3 * tolerance:
            return (
                max(errors) / tolerance
            )  # The ellipsoid bears a load, so no other point is as good.
    x, free = np.where(case.masked, y, x), ~case.masked
    Q = np.eye(len(y)) if case.metric is None else case.metric
    left = _unexplained(G[tight][:, free], (Q @ (x - y))[free])
    size = np.abs(Q) @ (np.abs(x) + np.abs(y) + case.units)
    errors.append(left / np.linalg.norm(size[free]))
    for part in case.parts:
        if part.kind is dr.Ellipsoid:  # Its normal is read off y, and turns with the rounding of y.
            axes = part.numbers[0]
            errors[-1] -= (
                np.finfo(case.x.dtype).eps * np.linalg.norm(y / axes) * axes.max() / axes.min()
            )
    for axis in np.flatnonzero(
        case.masked
    ):  # It lies on its lower bound, which the last part holds.
        last = case.parts[-1]
        lower = last.numbers[0][axis] if last.kind is dr.Box else -last.numbers[1][len(y) + axis]
        errors.append((y[axis] - lower) / (abs(y[axis]) + case.units[axis]))
    return max(errors) / tolerance


def verdict(seed):
    """ "right", or what is wrong with the answers for this draw."""
    case = draw(seed)
    try:
        y = case.project()
    except (dr.InvalidSetError, RuntimeError) as error:
        is_due = case.clashes and case.on_empty == "raise" and "the set is empty" in str(error)
        return "right" if is_due else f"refused: {error}"
    if case.clashes and case.on_empty != "nearest":
        return "right" if case.on_empty == "nan" and np.isnan(y).all() else "wrong: it is empty"
    if not np.isfinite(y).all():
        return "refused: a NaN row"
    error = max(
        _error(case, *pair) for pair in zip(case.x.astype(float), y.astype(float), strict=True)
    )
    return "right" if error <= 1 else f"wrong: by {error:.1e} tolerances"
