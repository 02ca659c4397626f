"""Batches of linear and quadratic programmes, and an independent judge of their answers."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

import drpinn_fast as dr


class Pattern(NamedTuple):
    """The arguments of `dr.Sparse`."""

    rows: Tensor
    columns: Tensor
    values: Tensor
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix) -> "Pattern":
        """From SciPy's, or from the entries of a dense one that are not zero for every point."""
        if sparse.issparse(matrix):
            entries = matrix.tocoo()
            rows, columns = (torch.tensor(i, dtype=torch.int64) for i in (entries.row, entries.col))
            return cls(rows, columns, torch.tensor(entries.data, dtype=torch.float64), matrix.shape)
        rows, columns = (matrix != 0).reshape(-1, *matrix.shape[-2:]).any(0).nonzero().T.clone()
        return cls(rows, columns, matrix[..., rows, columns], tuple(matrix.shape[-2:]))

    @classmethod
    def diagonal(cls, values: Tensor) -> "Pattern":
        kept = values.nonzero()[:, 0]
        return cls(kept, kept, values[kept], (len(values), len(values)))

    def dense(self) -> Tensor:
        matrix = self.values.new_zeros(*self.values.shape[:-1], *self.shape)
        matrix[..., self.rows, self.columns] = self.values
        return matrix


Matrix = Tensor | Pattern
MATRICES = "Q", "E", "G"


def _ours(matrix: Matrix | None):
    return dr.Sparse(*matrix) if isinstance(matrix, Pattern) else matrix


def _scipy(matrix: Matrix) -> sparse.csc_matrix:
    if isinstance(matrix, Tensor):
        return sparse.csc_matrix(matrix.detach().double().numpy())
    rows, columns, values = (part.detach().numpy() for part in matrix[:3])
    return sparse.csc_matrix((values.astype(float), (rows, columns)), matrix.shape)


class Member(NamedTuple):
    """One programme for SciPy. What is absent is zero, has no rows or is infinite."""

    p: np.ndarray
    Q: sparse.csc_matrix
    E: sparse.csc_matrix
    e: np.ndarray
    G: sparse.csc_matrix
    low: np.ndarray
    high: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def sides(self) -> tuple[np.ndarray, np.ndarray]:
        return np.r_[self.e, self.low, self.lower], np.r_[self.e, self.high, self.upper]

    def stacked(self) -> tuple[sparse.csc_matrix, np.ndarray, np.ndarray]:
        """The set as low <= A y <= high: the equalities, the rows and then the bounds."""
        A = sparse.vstack([self.E, self.G, sparse.identity(len(self.p))], "csc")
        return A, *self.sides()

    def cost(self, y: np.ndarray) -> float:
        return y @ (self.Q @ y / 2 + self.p)


class Residuals(NamedTuple):
    primal: float
    dual: float
    gap: float


def judge(member: Member, y: np.ndarray, multipliers: np.ndarray) -> Residuals:
    """Each residual's largest entry, over 1 plus that of its largest term, as PIQP measures them.

    There is a multiplier for each row of `member.stacked()`, positive at its upper side.
    """
    if not (np.isfinite(y).all() and np.isfinite(multipliers).all()):
        return Residuals(np.inf, np.inf, np.inf)

    def relative(residual, *terms):
        return float(np.abs(residual).max() / (1 + max(np.abs(term).max() for term in terms)))

    E, G, (low, high) = member.E, member.G, member.sides()
    sides = np.where(multipliers > 0, high, low)
    # A side that is not there bears no force, so the dual residual shows any that is put on it.
    multipliers, sides = (np.where(np.isfinite(sides), part, 0) for part in (multipliers, sides))
    of_E, of_G, of_bounds = np.split(multipliers, np.cumsum([E.shape[0], G.shape[0]]))
    Ay, Qy, force = np.r_[E @ y, G @ y, y], member.Q @ y, E.T @ of_E + G.T @ of_G + of_bounds
    costs = y @ Qy, member.p @ y, sides @ multipliers
    return Residuals(
        relative(Ay - Ay.clip(low, high), Ay),
        relative(Qy + member.p + force, Qy, member.p, force),
        relative(sum(costs), *costs),
    )


class Layer(NamedTuple):
    """Least ½ y'Qy + p'y with E y = e, low <= G y <= high and lower <= y <= upper.

    p is (points, d). Any other part may be absent, shared, or given for each point.
    """

    p: Tensor
    Q: Matrix | None = None
    E: Matrix | None = None
    e: Tensor | None = None
    G: Matrix | None = None
    low: Tensor | None = None  # without it the rows are a Polyhedron, and with it a Preimage
    high: Tensor | None = None
    lower: Tensor | None = None
    upper: Tensor | None = None
    projects: bool = False  # Q is the identity, and a user would call `project`

    @classmethod
    def projection(cls, x: Tensor, **parts) -> "Layer":
        return cls(-x, Pattern.diagonal(x.new_ones(x.shape[-1])), **parts, projects=True)

    def build(self) -> dr.ConvexSet:
        parts = [] if self.E is None else [dr.Affine(_ours(self.E), self.e)]
        if self.low is not None:
            parts.append(dr.Preimage(dr.Box(self.low, self.high), _ours(self.G)))
        elif self.G is not None:
            parts.append(dr.Polyhedron(_ours(self.G), self.high))
        if self.lower is not None:
            parts.append(dr.Box(self.lower, self.upper))
        return dr.Intersection(*parts)

    def minimize(self, **options):
        return dr.minimize(self.build(), self.p, _ours(self.Q), **options)

    def point(self) -> Tensor:
        """The answer, by the call that a user would make."""
        return self.build().project(-self.p) if self.projects else self.minimize().point

    def varying(self) -> dict[str, Tensor]:
        """The parts that differ by point. Of a pattern, its values."""
        found = {}
        for name, part in zip(self._fields[:-1], self, strict=False):
            if isinstance(part, Pattern):
                part, axes = part.values, 1
            else:
                axes = 2 if name in MATRICES else 1
            if part is not None and part.ndim > axes:
                found[name] = part
        return found

    def with_values(self, **values: Tensor) -> "Layer":
        """Like `_replace`, but a pattern stays and takes the values."""
        for name, new in values.items():
            if isinstance(old := getattr(self, name), Pattern):
                values[name] = old._replace(values=new)
        return self._replace(**values)

    def at(self, points: int | slice) -> "Layer":
        return self.with_values(**{name: part[points] for name, part in self.varying().items()})

    def dense(self) -> "Layer":
        own = zip(self._fields, self, strict=True)
        return self._replace(**{name: M.dense() for name, M in own if isinstance(M, Pattern)})

    def sparse(self) -> "Layer":
        own = ((name, getattr(self, name)) for name in MATRICES)
        return self._replace(**{name: Pattern.of(M) for name, M in own if isinstance(M, Tensor)})

    def one_sided(self) -> "Layer":
        """The same set, with its dense rows as Polyhedron([G; -G])."""
        G, high = torch.cat([self.G, -self.G], -2), torch.cat([self.high, -self.low], -1)
        return self._replace(G=G, low=None, high=high)

    def member(self, point: int = 0) -> Member:
        one, dim = self.at(point), self.p.shape[-1]
        Q, E, G = (
            sparse.csc_matrix((rows, dim)) if matrix is None else _scipy(matrix)
            for matrix, rows in ((one.Q, dim), (one.E, 0), (one.G, 0))
        )

        def vector(part, size, absent=0.0):
            return np.full(size, absent) if part is None else part.detach().double().numpy()

        p, e, rows = vector(one.p, dim), vector(one.e, 0), G.shape[0]
        sides = vector(one.low, rows, -np.inf), vector(one.high, rows, np.inf)
        bounds = vector(one.lower, dim, -np.inf), vector(one.upper, dim, np.inf)
        return Member(p, Q, E, e, G, *sides, *bounds)

    def residuals(self, best, point: int = 0, member: Member | None = None) -> Residuals:
        """The judge's verdict on one point of what `minimize` gave. `member` saves making it."""
        parts = [best.point, *best.multipliers]
        if self.lower is None:
            parts.append(torch.zeros_like(best.point))
        y, *multipliers = (
            (part[point] if self.p.ndim > 1 else part).detach().double().numpy() for part in parts
        )
        return judge(member or self.member(point), y, np.concatenate(multipliers))
