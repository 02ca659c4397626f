"""A programme with every kind of row, of any size. A long one goes to the sparse engine."""

from typing import NamedTuple

import torch

import drpinn_fast as dr
from zoo import normal, positive

MATRICES = "Q", "E", "G", "M", "hinged", "sprung"
SHORT, LONG = 6, 240


def band(name, dim):
    """The rows, the columns and the shape. Each row has three entries, and Q is tridiagonal."""
    if name == "Q":
        i = torch.arange(dim)
        return torch.cat([i, i[1:], i[:-1]]), torch.cat([i, i[:-1], i[1:]]), (dim, dim)
    height = dim // (6 if name == "E" else 3)
    rows = torch.arange(height).repeat_interleave(3)
    columns = rows * (dim // height) + torch.arange(3).repeat(height) + MATRICES.index(name)
    return rows, columns % dim, (height, dim)


class Banded(NamedTuple):
    dim: int = SHORT
    is_sparse: bool = False
    smoothing: float = 0.0
    batch: tuple[int, ...] = (3,)  # of p
    own: tuple[int, ...] = ()  # the batch axes of all else

    def tensors(self):
        """The origin is nearly feasible, and p pulls hard enough to make many rows tight."""
        dim, own, third, found = self.dim, self.own, self.dim // 3, {}
        found["p"] = 2 * normal(*self.batch, dim)
        for seed, name in enumerate(MATRICES, 1):
            rows, columns, shape = band(name, dim)
            values = normal(*own, len(rows), seed=seed)
            if name == "Q":
                values = torch.where(rows == columns, 1 + values.abs(), values.tanh() / 3)
            sparse = dr.Sparse(rows, columns, values, shape)
            found[name] = values if self.is_sparse else sparse.to_dense()
        sizes = {"e": dim // 6, "lower": dim, "upper": dim}
        scales = {"e": 0.02, "h": 0.5, "low": -0.7, "high": 0.6, "offset": 0.05, "lower": -1}
        scales |= {"upper": 1, "floor": -0.1, "cap": 0.1, "price": 0.6, "slack": -0.1}
        scales |= {"taut": 0.1, "stiffness": 0.5}
        for seed, (name, scale) in enumerate(scales.items(), 10):
            found[name] = scale * positive(*own, sizes.get(name, third), seed=seed)
        return found

    def matrix(self, name, values):
        rows, columns, shape = band(name, self.dim)
        return dr.Sparse(rows, columns, values, shape) if self.is_sparse else values

    def minimize(self, t, **options):
        Q, E, G, M, hinged, sprung = [self.matrix(name, t[name]) for name in MATRICES]
        rows = dr.Preimage(dr.Box(t["low"], t["high"]), M, t["offset"])
        C = dr.Affine(E, t["e"]) & dr.Polyhedron(G, t["h"]) & rows & dr.Box(t["lower"], t["upper"])
        soft = [
            dr.Soft(dr.Preimage(dr.Box(t["floor"], t["cap"]), hinged), t["price"]),
            dr.Soft(dr.Preimage(dr.Box(t["slack"], t["taut"]), sprung), t["stiffness"], 2),
        ]
        return dr.minimize(C, t["p"], Q, soft=soft, smoothing=self.smoothing, **options)

    def function(self, **options):
        """All the answers as a function of all the tensors; and those."""
        tensors = self.tensors()
        names = list(tensors)

        def answers(*given):
            return joined(self.minimize(dict(zip(names, given, strict=True)), **options))

        return answers, tuple(tensors.values())


def joined(best):
    return torch.cat([best.point, best.value[..., None], *best.multipliers], -1)


def tracked(tensors):
    return tuple(tensor.clone().requires_grad_() for tensor in tensors)
