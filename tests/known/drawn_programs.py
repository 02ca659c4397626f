"""Programmes that are built around their answers, so that no solver is needed to know them."""

from typing import NamedTuple

import numpy as np
import torch

import drpinn_fast as dr

KINDS = ["definite", "singular", "linear", "diagonal", "empty", "unbounded"]


class Drawn(NamedTuple):
    """Least ½ y'Qy + p'y with low <= A y <= high and lower <= y <= upper, for several p.

    The last `len(weight)` rows are soft. `units` are those of the variables.
    """

    kind: str
    Q: np.ndarray
    p: np.ndarray
    A: np.ndarray
    low: np.ndarray
    high: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    equalities: int
    weight: np.ndarray
    power: int
    answer: np.ndarray
    units: np.ndarray
    is_sparse: bool

    def minimize(self, **options):
        p, low, high, lower, upper = map(torch.from_numpy, (self.p, *self[4:8]))
        first, hard = self.equalities, self.A.shape[-2] - len(self.weight)

        def matrix(entries):
            if not self.is_sparse:
                return torch.from_numpy(entries)
            rows, columns = entries.any(tuple(range(entries.ndim - 2))).nonzero()
            return dr.Sparse(rows, columns, entries[..., rows, columns], entries.shape[-2:])

        def rows(part):
            return dr.Preimage(dr.Box(low[:, part], high[:, part]), matrix(self.A[..., part, :]))

        C = dr.Affine(matrix(self.A[..., :first, :]), high[:, :first])
        C = C & rows(slice(first, hard)) & dr.Box(lower, upper)
        soft = (
            [dr.Soft(rows(slice(hard, None)), self.weight, self.power)] if len(self.weight) else []
        )
        Q = matrix(self.Q) if self.Q.any() else None
        return dr.minimize(C, p, Q, soft=soft, on_failure="nan", **options)

    def errors(self, y):
        """Of each answer, relatively: its violation, its cost, and a unique point's distance."""

        def excess(y, absolute=lambda part: part):
            values = (absolute(self.A) @ absolute(y)[..., None])[..., 0]
            return values, np.abs(values - values.clip(self.low, self.high))

        def cost(y):
            soft = excess(y)[1][:, hard:] ** self.power @ self.weight
            prices = excess(sizes, np.abs)[0][:, hard:] ** self.power @ self.weight
            curved = (self.Q @ y[..., None])[..., 0]
            size = np.abs(self.p) + (np.abs(self.Q) @ sizes[..., None])[..., 0]
            return ((curved / 2 + self.p) * y).sum(1) + soft, (size * sizes).sum(1) + soft + prices

        hard, sizes = self.A.shape[-2] - len(self.weight), np.abs(self.answer) + self.units
        terms = excess(sizes + np.abs(y), np.abs)[0] + 1e-300
        violation = (excess(y)[1][:, :hard] / terms[:, :hard]).max(1, initial=0)
        violation += (y != y.clip(self.lower, self.upper)).any(1)
        (found, _), (least, size) = cost(y), cost(self.answer)
        distance = (np.abs(y - self.answer) / sizes).max(1) * (self.kind == "definite")
        return np.max([violation, np.abs(found - least) / (size + 1e-300), distance / 100], 0)


def _limits(dice, values, tight, degenerate):
    """Limits about the values, and multipliers that are zero where they are not reached."""
    shape = values.shape
    side = dice.choice([-1, 0, 1], shape, p=[tight / 2, 1 - tight, tight / 2])
    force = side * dice.exponential(size=shape) * (dice.random(shape) >= degenerate)
    endless = dice.choice([np.inf, np.inf, 1e6, 1e20])
    room = np.where(dice.random((2, *shape)) < 0.4, endless, dice.exponential(size=(2, *shape)))
    room[:, dice.random(shape) < 0.05 * abs(side)] = 0
    return values - np.where(side < 0, 0, room[0]), values + np.where(side > 0, 0, room[1]), force


def draw(seed, points=5, largest=60):
    dice = np.random.default_rng(seed)
    kind, dim = KINDS[seed % len(KINDS)], int(np.exp(dice.uniform(0.7, np.log(largest))))
    is_sparse = dim > 12 and dice.random() < 0.6
    own = (points,) * int(dice.random() < 0.3)

    def matrix(rows):
        shape = (*own, rows, dim)
        entries = dice.integers(-2, 3, shape) if dice.random() < 0.3 else dice.normal(size=shape)
        return 1.0 * entries * (dice.random((rows, dim)) < (3 / dim if is_sparse else 1))

    equalities = int(dice.choice([0, 0.2, 0.6]) * dim)
    hard = equalities + int(dice.choice([0.2, 1, 2.5]) * dim) + 2
    soft, power = int(dice.choice([0, 0, 0.5]) * dim), int(dice.integers(1, 3))
    A = matrix(hard + soft)
    if equalities > 2 and dice.random() < 0.4:
        A[..., 0, :] = A[..., 1, :] - 2 * A[..., 2, :]
    if dice.random() < 0.3:
        A[..., hard - 1, :] = -A[..., hard - 2, :]
    root = matrix(dim if kind == "definite" else dim // 2)
    ray = dice.normal(size=dim) * (np.arange(dim) < 1 + dim * dice.random())
    if kind == "unbounded":
        lead = np.abs(ray).argmax()
        root[..., lead] -= root @ ray / ray[lead]
        A[..., :equalities, lead] -= A[..., :equalities, :] @ ray / ray[lead]
    Q = root.swapaxes(-1, -2) @ root + 0.1 * np.eye(dim) * (kind == "definite")
    if kind == "diagonal":
        Q = np.diag(dice.exponential(size=dim) * (dice.random(dim) < dice.choice([0.5, 1])))
    if kind == "linear" or (kind in ("empty", "unbounded") and dice.random() < 0.5):
        Q = 0 * Q

    y = dice.normal(size=(points, dim)) * (dice.random((points, dim)) < 0.8)
    values, degenerate = (A @ y[..., None])[..., 0], dice.choice([0, 0.3])
    lower, upper, normal = _limits(dice, y, dice.choice([0.1, 0.5]), degenerate)
    low, high, force = _limits(dice, values, dice.choice([0.1, 0.5]), degenerate)
    low[:, :equalities] = high[:, :equalities] = values[:, :equalities]
    force[:, :equalities] = dice.normal(size=(points, equalities))
    weight = dice.exponential(size=soft) + 0.1
    if power == 1:
        force[:, hard:] = force[:, hard:].clip(-weight, weight)
        beyond = np.sign(force[:, hard:]) * (np.abs(force[:, hard:]) == weight)
    else:
        beyond = force[:, hard:] / (2 * weight)
    low[:, hard:] -= beyond
    high[:, hard:] -= beyond
    p = -(Q @ y[..., None])[..., 0] - normal - (force[:, None] @ A)[:, 0]
    if kind == "empty":
        # The last hard row is a sum of others, and must exceed what they allow.
        summed = np.flatnonzero(dice.random(hard - 1) < 3 / hard).tolist() or [0]
        A[..., hard - 1, :] = A[..., summed, :].sum(-2)
        high[:, summed] = np.minimum(high, values + 1)[:, summed]
        low[:, hard - 1] = high[:, summed].sum(1) + 10 ** dice.uniform(-4, 1, points)
        high[:, hard - 1] = np.inf
    if kind == "unbounded":
        rates = np.broadcast_to(A @ ray, low.shape) * (np.arange(hard + soft) >= equalities)
        low[rates < 0], high[rates > 0] = -np.inf, np.inf
        lower[:, ray < 0], upper[:, ray > 0] = -np.inf, np.inf
        p -= np.outer(p @ ray + dice.exponential(size=points) + 0.01, ray) / (ray @ ray)

    # Powers of two, so that what was dependent stays so.
    spread, whole = dice.choice([0, 0, 3, 10]), dice.choice([0, 0, 20])
    size, cost = 2.0 ** dice.integers(-whole, whole + 1, 2)
    units, gain = (size * 2.0 ** dice.integers(-spread, spread + 1, n) for n in (dim, hard + soft))
    return Drawn(
        kind,
        cost * Q / np.outer(units, units),
        cost * p / units,
        gain[:, None] * A / units,
        gain * low,
        gain * high,
        units * lower,
        units * upper,
        equalities,
        cost * weight / gain[hard:] ** power,
        power,
        units * y,
        units,
        is_sparse,
    )


EXPECTED = {"empty": dr.Outcome.EMPTY, "unbounded": dr.Outcome.UNBOUNDED}
