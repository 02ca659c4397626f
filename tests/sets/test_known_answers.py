"""Inputs on which projection codes tend to fail, with their exact answers."""

from math import inf, nan

import pytest
import torch
from torch.autograd.functional import jacobian
from torch.testing import assert_close

import drpinn_fast as dr


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


LINE = dr.Polytope([[0, 0, 0], [1, 1, 0], [2, 2, 0]])
CROSS = dr.Polytope(torch.cat([torch.eye(30), -torch.eye(30)]))
SLIVER = dr.Polytope([[0, 0], [1e-17, 1], [-1e-20, 0.5]] * 10)
PYRAMID = dr.Polyhedron([[1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, -1, 1]], 0.0)
SQUARE = [[1, 1], [-1, -1], [1, -1], [-1, 1]]

ANSWERS = {
    "flat hull": (LINE, [2, 0, 5], [1, 1, 0]),
    "one dimension": (dr.Polytope([[3], [-2], [0.5]]), [[7], [-9], [1]], [[3], [-2], [1]]),
    "repeated, nearly flat": (SLIVER, [1, 0.25], [0, 0.25]),
    "many facets": (CROSS, [1] * 30, [1 / 30] * 30),
    "NaN row": (
        dr.Polytope([[0, 0], [1, 0], [0, 1]]),
        [[nan, 0], [1, 1]],
        [[nan, nan], [0.5, 0.5]],
    ),
    "zero row": (dr.Polyhedron([[0, 0], [1, 0]], [0, -1]), [2, 3], [-1, 3]),
    "dependent rows": (dr.Polyhedron([[1, 1], [-3, -3]], [1, -3]), [2, 0], [1.5, -0.5]),
    "infinite bounds": (dr.Box([-inf, 0], [1, inf]), [5, -2], [1, 0]),
    "point on an axis": (dr.Ellipsoid([2, 1]), [3, 0], [2, 0]),
    "zero axis": (dr.Ellipsoid([2, 0]), [1, 3], [1, 0]),
    "cone": (dr.SecondOrderCone(), [[1, 0, 0], [0, 3, 4]], [[1, 0, 0], [2.5, 1.5, 2]]),
    "zero factor": (0.0 * dr.Ball(1.0), [3, 4], [0, 0]),
}


@pytest.mark.parametrize("name", ANSWERS)
@pytest.mark.parametrize("copies", [1, 500])  # a large batch takes the SIMD paths
def test_projection(name, copies):
    C, x, y = ANSWERS[name]
    x, y = (tensor([values] * copies) for values in (x, y))
    assert_close(C.project(x), y, atol=1e-14, rtol=0, equal_nan=True)


@pytest.mark.parametrize("copies", [1, 500])
def test_small_coordinates_keep_their_digits(copies):
    edge = dr.Polytope([[-1, 1e-9], [2, 1e-9], [0, 1]]).project(tensor([[0, 0]] * copies))
    assert_close(edge, tensor([[0, 1e-9]] * copies), atol=1e-15, rtol=0)
    needle = dr.Ellipsoid([1e6, 1e-6]).project(tensor([[6e5, 1]] * copies))
    assert_close(needle, tensor([[6e5, 8e-7]] * copies), atol=0, rtol=1e-12)
    assert dr.Simplex().project(torch.full((copies, 2), 1e8)).eq(0.5).all()


JACOBIANS = {
    "through a listed vertex": (LINE, [2, 0, 5], [[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 0]]),
    "centre of a square": (dr.Polytope(SQUARE), [0, 0], [[1, 0], [0, 1]]),
    "apex of a pyramid": (PYRAMID, [0, 0, 1], [[0, 0, 0]] * 3),
    "point on an axis": (dr.Ellipsoid([2, 1]), [3, 0], [[0, 0], [0, 1 / 3]]),
    "cone's axis": (dr.SecondOrderCone(), [1, 0, 0], [[1, 0, 0], [0, 1, 0], [0, 0, 1]]),
    "outside a ball": (dr.Ball(1.0), [3, 4], [[0.128, -0.096], [-0.096, 0.072]]),
    "centre of a ball": (dr.Ball(1.0), [0, 0], [[1, 0], [0, 1]]),
}


@pytest.mark.parametrize("name", JACOBIANS)
def test_jacobian(name):
    C, x, expected = JACOBIANS[name]
    assert_close(jacobian(C.project, tensor(x)), tensor(expected))
    assert_close(torch.func.jacfwd(C.project)(tensor(x)), tensor(expected))


def test_distance_has_gradient_zero_inside():
    assert not jacobian(dr.Ball(1.0).distance, tensor([0, 0])).any()


def test_one_empty_set_in_a_batch():
    A, b = [[-1.0], [1.0]], [[0, 1], [0, -1], [0, 2]]
    with pytest.raises(ValueError, match=r"empty.*index 1"):
        dr.Polyhedron(A, b).project(tensor([5]))
    answer = dr.Polyhedron(A, b, on_empty="nan").project(tensor([5]))
    assert_close(answer, tensor([[1], [nan], [2]]), equal_nan=True)


@pytest.mark.parametrize(
    ("C", "count"), [(LINE, 2), (SLIVER, 2), (CROSS, 60), (dr.Polytope([[3], [-2], [0.5]]), 2)]
)
def test_reduced_keeps_the_extreme_points(C, count):
    assert len(C.reduced().vertices) == count


def test_lists_never_pass_through_float32():
    assert dr.Box(0.0, [0.1]).project(tensor([1])).item() == 0.1
