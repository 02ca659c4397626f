"""One example of every kind of set, as a builder and the parameters that it takes."""

import torch

import drpinn_fast as dr


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def positive(*shape, seed=0):
    return 0.4 + normal(*shape, seed=seed).abs()


def orthogonal(*shape, seed=0):
    return torch.linalg.qr(normal(*shape, seed=seed)).Q


class HalfSpace(dr.ConvexSet):
    """A user's own set: n·x <= 0."""

    def __init__(self, n):
        self.n = n

    def project(self, x):
        n = self.n.to(x)
        excess = (x * n).sum(-1, keepdim=True).clamp(min=0)
        return x - excess * n / (n * n).sum(-1, keepdim=True)


def program(E, e, G, h, lower, upper):
    return dr.Affine(E, e) & dr.Polyhedron(G, h) & dr.Box(lower, upper)


def program_parts(dim, equalities, rows):
    E, G = normal(equalities, dim, seed=1), normal(rows, dim, seed=2)
    return [
        E,
        normal(equalities, seed=3) / 9,
        G,
        positive(rows),
        -positive(dim),
        positive(dim, seed=4),
    ]


def sparse_rows(values, offset, upper):
    """Wide enough for the programme engines."""
    entries = torch.arange(15)
    M = dr.Sparse(entries // 3, entries * 5 % 13, values, (5, 16))
    return dr.Preimage(dr.Box(-0.2, 0.3), M, offset) & dr.Box(-1, upper)


CUTS = normal(2, 3, seed=3)

# name: dimension, builder, parameters
ZOO = {
    "polygon": (2, dr.Polytope, [normal(7, 2)]),
    "polytope": (3, dr.Polytope, [normal(9, 3)]),
    "flat polytope": (5, dr.Polytope, [normal(3, 5)]),
    "ellipsoid": (3, dr.Ellipsoid, [positive(3), orthogonal(3, 3), 0.3 * normal(3, seed=1)]),
    "ellipse": (2, dr.Ellipse, [positive(1), positive(1, seed=1), normal(1, seed=2)]),
    "box": (3, dr.Box, [-positive(3), positive(3, seed=1)]),
    "ball": (3, dr.Ball, [positive(1), 0.3 * normal(3, seed=1)]),
    "singleton": (2, dr.Singleton, [normal(2)]),
    "polyhedron": (3, dr.Polyhedron, [normal(6, 3), positive(6, seed=1)]),
    "simplex": (4, dr.Simplex, [positive(1)]),
    "l1 ball": (3, dr.L1Ball, [positive(1)]),
    "cone": (3, dr.SecondOrderCone, []),
    "product": (3, lambda r, u: dr.Product(dr.Ball(r), dr.Box(0, u)), [positive(1), positive(1)]),
    "own set": (3, HalfSpace, [normal(3)]),
    "affine": (2, lambda v, s, V: v - s * dr.Polytope(V), [normal(2), normal(1), normal(5, 2)]),
    "polytope image": (3, lambda M, V: M @ dr.Polytope(V), [normal(3, 2), normal(5, 2, seed=1)]),
    "box image": (2, lambda M, u: M @ dr.Box(-0.3, u), [normal(2, 4), 0.3 * positive(4, seed=1)]),
    "tall ball image": (3, lambda M, r: M @ dr.Ball(r), [normal(3, 2), positive(1)]),
    "wide ellipsoid image": (2, lambda M, a: M @ dr.Ellipsoid(a), [normal(2, 3), positive(3) / 2]),
    "dilated": (2, lambda V, r: dr.Polytope(V) + dr.Ball(r), [normal(3, 2), positive(1) / 4]),
    "sign": (3, lambda g: g * dr.Sign([1.0, 0.0, -2.0]), [positive(1)]),
    "euclidean sign": (2, lambda s: dr.Sign(s, 0.9, euclidean=True), [normal(2)]),
    "step product": (
        2,
        lambda g: g * dr.Heaviside([1.0, 0.0]) * dr.Sign([0.0, -1.0]),
        [positive(1)],
    ),
    "equalities": (4, dr.Affine, [normal(2, 4), normal(2, seed=1)]),
    "capped simplex": (
        5,
        lambda s, u: dr.Simplex(s) & dr.Box(-1, u),
        [1 + positive(1) / 9, 0.3 + positive(5) / 9],
    ),
    "budget": (
        3,
        lambda a, b: dr.Polyhedron(a, b) & dr.Box(-1, 1),
        [positive(1, 3), positive(1) / 9],
    ),
    "small program": (4, program, program_parts(4, 1, 3)),
    "program": (7, program, program_parts(7, 2, 4)),
    "ball in a box": (
        3,
        lambda r, c, u: dr.Ball(r, c) & dr.Box(-0.3, u),
        [0.6 + positive(1) / 9, 0.1 * normal(3), positive(3) / 2],
    ),
    "cut ellipsoid": (
        3,
        lambda a, R, E, h: dr.Ellipsoid(a, R) & dr.Affine(E, 0.1) & dr.Polyhedron(CUTS, h),
        [positive(3), orthogonal(3, 3), normal(1, 3, seed=2), positive(2) / 3],
    ),
    "moved parts": (
        3,
        lambda v, s: (
            (v - s * dr.Simplex()) & -dr.Product(dr.Box([-0.1], [9]), dr.Polyhedron([[1, -1]], 0.3))
        ),
        [positive(3) / 3, 1 + positive(1)],
    ),
    "clashing rows": (
        3,
        lambda A, b: dr.Intersection(dr.Polyhedron(A, b), dr.Box(-1, 1), on_empty="nearest"),
        [normal(2, 3), -2 - positive(2)],
    ),
    "corridor": (
        3,
        lambda b, u: (
            dr.Polyhedron(torch.stack([CUTS[0], -2 * CUTS[0]]), b, "nearest") & dr.Box(-1, u)
        ),
        [-positive(2) / 4, positive(3)],
    ),
    "rows beyond a ball": (
        3,
        lambda A, b, a, E: dr.Polyhedron(A, b, "nearest") & dr.Ellipsoid(a) & dr.Affine(E, 0.1),
        [normal(4, 3), -2 - positive(4), positive(3), normal(1, 3, seed=1)],
    ),
    "preimage": (
        3,
        lambda M, v, u: dr.Preimage(dr.Box(-0.4, u), M, v),
        [normal(4, 3), normal(4, seed=1) / 9, positive(4)],
    ),
    "sparse rows": (16, sparse_rows, [normal(15), normal(5, seed=1) / 20, positive(16)]),
    "two blocks of rows": (
        3,
        lambda A, b, G, h: dr.Polyhedron(A, b) & dr.Polyhedron(CUTS, 0.5) & dr.Polyhedron(G, h),
        [normal(2, 3), positive(2) / 2, normal(12, 3, seed=1), positive(12)],
    ),
}


class InMetric(dr.ConvexSet):
    def __init__(self, inner, metric):
        self.inner, self.metric = inner, metric

    def project(self, x):
        return self.inner.project(x, metric=self.metric)

    def squared_distance(self, x):
        return self.inner.squared_distance(x, metric=self.metric)


def definite(dim, seed=0):
    return torch.eye(dim) + normal(dim, dim, seed=seed) @ normal(dim, dim, seed=seed).T / dim


def in_metric(name, metric=definite):
    dim, build, parameters = ZOO[name]
    return dim, lambda Q, *given: InMetric(build(*given), Q), [metric(dim), *parameters]


# These are not Euclidean projections, so they go through the modes alone.
IN_METRICS = {
    f"{name} in a metric": in_metric(name)
    for name in ("small program", "program", "cut ellipsoid", "corridor", "polytope", "ellipse")
} | {"budget in weights": in_metric("budget", lambda dim: positive(dim).diag())}


def points(dim, count=5):
    """Near the origin and far from it, so both inside and outside most sets."""
    return normal(count, dim, seed=7) * torch.logspace(-1.2, 0.7, count).double()[:, None]


def results(name, device="cpu", count=20_000):
    """The projection, the squared distance, and their gradients in all that goes in."""
    dim, build, parameters = (ZOO | IN_METRICS)[name]
    inputs = [t.clone().to(device).requires_grad_() for t in (normal(count, dim), *parameters)]
    C = build(*inputs[1:])
    y, squared = C.project(inputs[0]), C.squared_distance(inputs[0])
    return [t.cpu() for t in (y, squared, *torch.autograd.grad(y.sum() + squared.sum(), inputs))]
