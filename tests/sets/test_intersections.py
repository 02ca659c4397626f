"""Equalities, intersections and metrics, against closed forms and the optimality conditions."""

import itertools
import os
from concurrent.futures import ThreadPoolExecutor
from math import inf, nan
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.io import loadmat
from scipy.optimize import lsq_linear, nnls
from torch.testing import assert_close

import drpinn_fast as dr
from known.programs import Program, dc3, doubly_stochastic, kkt_error, sudoku
from zoo import definite, normal, orthogonal, positive


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


SCALED = tensor(
    [[3000, -9, 0, 0], [900, -600, -2000, 0], [50, 7000, -4000, -2000], [-900, 0, 300, 0]]
)
PINNED = Program(SCALED, tensor([1, 2, 1, 2]))
EYE = torch.eye(4).flatten().tolist()
CLASHING = dr.Polyhedron([[1], [-1]], [0, -2], on_empty="nearest")
ANSWERS = {
    "capped simplex": (dr.Simplex() & dr.Box(0, 0.5), [2, 0.3, 0.1], [0.5, 0.35, 0.15]),
    "ball and orthant": (dr.Ball(1.0) & dr.Box(0, inf), [3, 4, -2], [0.6, 0.8, 0]),
    "clashing rows": (CLASHING, [[-5], [0.3], [40]], [[1], [1], [1]]),
    "dependent equalities": (doubly_stochastic(4).build(), [2 * v for v in EYE], EYE),
    "scaled equalities": (PINNED.build(), [0] * 4, torch.linalg.solve(*PINNED[:2]).tolist()),
    "scaled rows": (PINNED.as_rows().build(), [0] * 4, torch.linalg.solve(*PINNED[:2]).tolist()),
    "ball on a plane": (dr.Ball(1.0) & dr.Affine([[1, 0]], [1]), [3, 4], [1, 0]),
    "masked simplex": (dr.Simplex(), [0.1, 0.5, -inf, -inf], [0.3, 0.7, 0, 0]),
    "masked and capped": (dr.Simplex() & dr.Box(0, 0.6), [0.1, 0.5, -inf], [0.4, 0.6, 0]),
    "all masked": (dr.Simplex(), [-inf, -inf], [nan, nan]),
    "one corner left": (dr.Simplex() & dr.Box(0, 0.25), [9, -3, 0, 1], [0.25] * 4),
}


@pytest.mark.parametrize("name", ANSWERS)
@pytest.mark.parametrize("copies", [1, 200])
def test_known_answer(name, copies):
    C, x, y = ANSWERS[name]
    x, y = (tensor([values] * copies) for values in (x, y))
    assert_close(C.project(x), y, atol=1e-13, rtol=0, equal_nan=True)


def test_metric():
    C, Q, x = dr.Affine([[1, 1]], [1]), tensor([1, 4]).diag(), tensor([0, 0])
    assert_close(C.project(x, metric=Q), tensor([0.8, 0.2]))
    assert_close(dr.Projection(C, metric=Q)(x), tensor([0.8, 0.2]))
    assert_close(C.squared_distance(x, metric=Q), tensor(0.8))
    assert_close(C.distance(x, metric=Q), tensor(0.8).sqrt())


def test_dc3_has_its_published_optimum():
    q, p, program = dc3()
    y = program.at(slice(-833, None)).build().project(-p / q, metric=q.diag())
    assert (y * (q * y / 2 + p)).sum(-1).mean() == pytest.approx(-15.046859, abs=1e-6)


def test_sudoku():
    program, x = sudoku(2), normal(5, 64)
    answers = zip(x, program.build().project(x), strict=True)
    assert max(kkt_error(program, *pair) for pair in answers) < 1e-12


def awkward_program(seed, dtype=torch.float64):
    """A set that holds a known point, with many rows tight there, and dependent and scaled ones."""
    dice = np.random.default_rng(seed)
    dim = int(dice.choice([2, 3, 4, 6, 8, 13, 30]))
    units = 10 ** dice.uniform(-1.5, 1.5, dim) if seed % 3 == 0 else np.ones(dim)
    inside = dice.normal(size=dim).round(seed % 2 * 9) * units

    def rows(most):
        count = dice.integers(1, most + 1)
        drawn = dice.normal(size=(count, dim)) * (
            dice.random((count, dim)) < dice.uniform(0.4, 1.5)
        )
        drawn = drawn.round() if dice.random() < 0.5 else drawn
        drawn = np.vstack([drawn, dice.integers(-1, 2, (dice.integers(3), count)) @ drawn])
        return drawn / units * 10 ** dice.uniform(-6, 6, (len(drawn), 1))

    def room(count):
        return dice.exponential(size=count) * (dice.random(count) < 0.6)

    E, G = rows(dim - 1), rows(3 * dim)
    parts = [E, E @ inside, G, G @ inside + room(len(G)) * np.linalg.norm(G * units, axis=1)]
    parts += [inside - room(dim) * units, inside + np.where(room(dim) > 1, inf, room(dim) * units)]
    kept = np.repeat([bit == "1" for bit in f"{seed % 7 + 1:03b}"], 2)
    parts = [tensor(p).to(dtype) if k else None for p, k in zip(parts, kept, strict=True)]
    x = inside + dice.normal(size=(4, dim)) * units * np.logspace(-3, 3, 4)[:, None]
    return Program(*parts), tensor(x).to(dtype)


def each_its_own(program, count):
    return Program(*[t if t is None else t.repeat(count, *[1] * t.ndim) for t in program])


@pytest.mark.parametrize("first", range(0, 420, 84))
def test_awkward_systems_are_optimal(first):
    for seed in range(first, first + 84):
        program, x = awkward_program(seed)
        Q = [None, positive(x.shape[1]).diag(), definite(x.shape[1]), None][seed // 7 % 4]
        for written in (program, program.as_rows(), each_its_own(program, len(x))):
            y = written.build().project(x, metric=Q)
            assert max(kkt_error(program, *pair, Q) for pair in zip(x, y, strict=True)) < 1e-9, seed


def test_rounding_to_float32_empties_no_awkward_system():
    for seed in range(300):
        program, x = awkward_program(seed, torch.float32)
        rows = program.as_rows()
        for written in (program, rows):
            y = written.build().project(x).double()
            sizes = (1 + y.norm(dim=-1, keepdim=True)) * rows.G.double().norm(dim=-1)
            assert (y @ rows.G.double().T - rows.h <= 2e-5 * sizes).all(), seed


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_empty_means_beyond_rounding(dtype, scale):
    def triangle(clash):
        A, b = tensor([[-scale, 0], [0, -1], [1, 1]]), tensor([-0.4 * scale, -0.6, 1 - clash])
        return dr.Polyhedron(A.to(dtype), b.to(dtype))

    def transport(clash):
        margins = normal(100, 2, 5).to(dtype).softmax(-1).flatten(1)
        margins[:, 0] += clash
        return dr.Affine(doubly_stochastic(5).E.to(dtype), margins) & dr.Box(0, inf)

    assert_close(triangle(0).project(torch.zeros(2, dtype=dtype)), tensor([0.4, 0.6]).to(dtype))
    assert (transport(0).project(normal(100, 25).to(dtype)).sum(-1) - 1).abs().max() < 1e-6
    for build, dim in ((triangle, 2), (transport, 25)):
        with pytest.raises(dr.InvalidSetError, match="empty"):
            build(1e-3 if dtype is torch.float32 else 1e-11).project(scale * normal(dim).to(dtype))


@pytest.mark.parametrize(("dim", "seed"), list(itertools.product([2, 3, 7, 20], range(4))))
def test_round_part_is_optimal(dim, seed):
    program = Program(
        normal(dim // 2, dim, seed=seed),
        0.02 * normal(dim // 2),
        normal(dim, dim, seed=seed + 9),
        positive(dim) / 2,
        -positive(dim) / 2,
        positive(dim, seed=1),
    )
    axes, turn = 0.3 * positive(dim, seed=seed) ** (seed % 2), orthogonal(dim, dim)
    Q, center = (definite(dim) if seed > 1 else None), normal(dim, seed=5) / dim / 9
    x = normal(30, dim, seed=3) * torch.logspace(-1, 3, 30)[:, None]
    y = (program.build() & dr.Ellipsoid(axes, turn, center)).project(x, metric=Q)
    on_sphere = (y - center) @ turn / axes
    assert on_sphere.norm(dim=-1).max() == pytest.approx(1, abs=1e-12)
    for point, answer, u in zip(x, y, on_sphere, strict=True):
        tangent = turn @ (u / axes)
        G = torch.cat([program.G, tangent[None]])
        h = torch.cat([program.h, (tangent @ answer + 1 - u @ u)[None]])
        assert kkt_error(program._replace(G=G, h=h), point, answer, Q) < 1e-10


@pytest.mark.parametrize("dim", [2, 9, 300])
def test_capped_simplex_and_budgets_are_optimal(dim):
    one, weights = torch.ones(1, dim).double(), normal(1, dim).round()
    x = normal(12, dim, seed=1) * torch.logspace(-2, 4, 12)[:, None]
    for program in (
        Program(one, tensor([dim / 2]), lower=0 * one[0], upper=one[0]),
        Program(G=weights, h=tensor([-0.1]), lower=-positive(dim), upper=positive(dim, seed=1)),
    ):
        for points in (x, x.round()):
            answers = zip(points, program.build().project(points), strict=True)
            assert max(kkt_error(program, *pair) for pair in answers) < 1e-11


@pytest.mark.parametrize("seed", range(12))
def test_nearest_relaxes_by_least_squares(seed):
    dim, count = 2 + seed % 3, 3 + seed
    A = torch.nn.functional.normalize(normal(count, dim, seed=seed), dim=-1)
    b, x, scales = normal(count, seed=seed + 50) - 1, 3 * normal(6, dim), positive(count) ** 5
    rows = dr.Polyhedron(A * scales[:, None], b * scales)
    y = dr.Intersection(rows, dr.Box(-1, 1), on_empty="nearest").project(x)
    limits = [-1] * dim + [0] * count, [1] * dim + [inf] * count
    best = lsq_linear(np.hstack([A, np.eye(count)]), b, limits, "bvls", tol=1e-14)
    relaxed = Program(G=A, h=b + tensor(best.fun), lower=-(x[0] ** 0), upper=x[0] ** 0)
    assert max(kkt_error(relaxed, *pair) for pair in zip(x, y, strict=True)) < 1e-9


def test_what_is_prepared_for_a_set_is_never_seen():
    program, x = dc3(20, 8)[2], 3 * normal(8, 20)
    Q, C = definite(20), program.build()

    def is_optimal(program, y):
        return max(kkt_error(program.at(i), x[i], y[i], Q) for i in range(len(x))) < 1e-12

    first = C.project(x, metric=Q)
    assert torch.equal(C.project(x, metric=Q), first)
    for matrix in (program.E, program.G, Q):
        matrix.data[0, 0] += 0.5
        assert is_optimal(program, C.project(x, metric=Q))
    variants = [program._replace(G=program.G + i / 50) for i in range(12)] * 4
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(lambda one: one.build().project(x, metric=Q), variants))
    assert all(map(is_optimal, variants[:12], answers))
    assert_close(answers[12:], answers[:-12], atol=0, rtol=0)


def test_as_a_right_hand_side():
    allowed = dr.Affine([[1.0, 1.0]], [1.0]) & dr.Box(0, 0.7)
    solution = dr.solve(dr.DifferentialInclusion(lambda t, x: allowed - x, [3.0, -1.0], 1.0))
    assert solution.report.converged
    assert solution([1.0]).sum().item() == pytest.approx(1 + np.exp(-1), abs=1e-3)


@pytest.mark.parametrize("outer", [dr.Box(0, 0.6), dr.Ball(0.52**0.5)], ids=["box", "ball"])
def test_inside_a_normal_cone(outer):
    C = dr.Simplex() & outer
    pull = tensor([1, 0])
    problem = dr.DifferentialInclusion(lambda t, x: pull - dr.NormalCone(C, x), [0.5, 0.5], 1.0)
    solution = dr.solve(problem)
    assert solution.report.converged
    assert_close(solution([0.1, 1.0]), tensor([[0.55, 0.45], [0.6, 0.4]]), atol=1e-3, rtol=0)
    normals = np.array([[1, 1], [-1, -1], [1, 0]], dtype=float).T
    for w in normal(5, 2):
        expected = tensor(normals @ nnls(normals, w.numpy())[0])
        assert_close(dr.NormalCone(C, [0.6, 0.4]).project(w), expected)


PUBLIC = sorted(Path(os.environ.get("MAROS_MESZAROS", "")).glob("[CDQ]*.mat"))


@pytest.mark.skipif(not PUBLIC, reason="set MAROS_MESZAROS to a folder of those .mat files")
@pytest.mark.parametrize("file", PUBLIC or [None], ids=lambda file: file and file.stem)
def test_maros_meszaros(file):
    data = loadmat(file)
    A, low, high = tensor(data["A"].toarray()), tensor(data["l"])[:, 0], tensor(data["u"])[:, 0]
    equal, above, below = low == high, (low > -1e20) & (low < high), (high < 1e20) & (low < high)
    G, h = torch.cat([A[below], -A[above]]), torch.cat([high[below], -low[above]])
    program = Program(A[equal], low[equal], G, h)
    x = normal(5, A.shape[1]) * tensor([0, 1, 1e2, 1e4, 1e6])[:, None]
    for written in (program, program.as_rows()):
        y = written.build().project(x)
        assert max(kkt_error(program, *pair) for pair in zip(x, y, strict=True)) < 1e-9
        if file.stem == "QSHARE1B":
            assert y[0].norm() == pytest.approx(172045.248, abs=1e-3)
