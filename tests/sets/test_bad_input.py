from math import inf, nan

import pytest
import torch
from torch import nn

import drpinn_fast as dr

X = torch.ones(3, 2, dtype=torch.float64)

REFUSED = [
    (
        lambda: dr.Ball([[1.0], [-0.1], [1.0]]),
        "radius must be non-negative; first at batch index 1",
    ),
    (lambda: dr.Ball(torch.ones(3)), r"radius must be a number or have shape \(..., 1\)"),
    (lambda: dr.Ball(nan), "radius must be finite"),
    (lambda: dr.Ball("1"), "radius must hold real numbers"),
    (lambda: dr.Ball(torch.ones(4, 1)), r"batch axes of radius, \(4,\)"),
    (lambda: dr.Box([[0, 0], [0, 0], [0, 2]], 1), "lower must not exceed upper.*index 2"),
    (lambda: dr.Box([0], [1]), r"x must have shape \(..., 1\)"),
    (lambda: dr.Box([0, 0], [1, 1, 1]), "upper must have 2 coordinates"),
    (lambda: dr.Polytope(torch.ones(0, 2)), "vertices must .* not be empty"),
    (lambda: dr.Polytope([[0, 0], [1]]), "vertices must be rectangular"),
    (lambda: dr.Polytope([[0, 0], [1, inf]]), "vertices must be finite"),
    (lambda: dr.Polytope(X[:1].expand(10**9, 2)), "the limits are"),
    (lambda: dr.Ellipsoid([1, -1]), "semi_axes must be non-negative"),
    (lambda: dr.Ellipsoid([1, 1], [[1, 1], [0, 1]]), "rotation must be .* orthogonal"),
    (lambda: dr.Ellipsoid([nn.Parameter(torch.ones(())), 1.0]), "torch.stack"),
    (lambda: dr.Ellipse(1, 1, torch.zeros(3)), "angle must be a number"),
    (lambda: dr.Polyhedron([[1, 0]], [1, 2]), "b must have shape"),
    (lambda: dr.Polyhedron([[0, 0]], [-1]), "empty"),
    (lambda: dr.Simplex(-1.0), "total must be non-negative"),
    (lambda: dr.Singleton([0, nan]), "point must be finite"),
    (lambda: dr.Sign(X, band=-1.0), "band must be non-negative"),
    (lambda: dr.NormalCone(dr.Ball(1.0), X), "empty"),
    (lambda: [[0, 0], [nan, 0], [0, 0]] + dr.Ball(1.0), "shift .* must be finite.*index 1"),
    (lambda: torch.ones(3, 1) + dr.Ellipse(1, 1), "shift must have 2 coordinates"),
    (lambda: torch.ones(3) * dr.Ball(1.0), "factor"),
    (lambda: dr.Ball(1.0) / 0.0, "factor of a set must be finite"),
    (lambda: torch.eye(2) @ dr.Ball(-1.0), "radius must be non-negative"),
    (lambda: torch.eye(2) @ dr.SecondOrderCone(), "M @ C is exact for polytopes"),
    (lambda: torch.ones(2, 3) @ dr.Ellipse(1, 1), "matrix must have 2 coordinates"),
    (lambda: dr.Ellipse(1, 2) + dr.Simplex(), "What works"),
    (lambda: dr.Product(dr.Ellipse(1, 1), dr.Ball(1.0)), "at least 3 coordinates"),
    (lambda: dr.Affine([[1, 1], [2, 2]], [1, 3]), "the set is empty"),
    (lambda: dr.Affine([[1, 1]], [[0], [inf], [0]]), "e must be finite.*index 1"),
    (lambda: dr.Affine([[1, 1]], [1, 2]), "e must have shape"),
    (lambda: dr.Ball(1.0) & dr.Box(2, 3), "set is empty"),
    (lambda: dr.Ball(1.0) & dr.Ellipse(1, 2), "at most one Ball"),
    (lambda: dr.Polytope(X) & dr.Box(0, 1), "Polytope and Box has no exact"),
    (lambda: dr.Ellipse(1, 0) & dr.Box(0, 1), "must not be flat"),
    (lambda: dr.Affine([[1, 1]], 0) & dr.Box([0] * 3, 1), "set 2 must have 2 coordinates"),
    (lambda: dr.Intersection(dr.Simplex(), on_empty="clip"), "on_empty must be"),
]


@pytest.mark.parametrize(("build", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_refused_with_the_cause(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build().project(X)


@pytest.mark.parametrize("C", [dr.Box(0, 1), dr.Affine([[1, 2]], 1), dr.Ball(1.0), dr.Polytope(X)])
@pytest.mark.parametrize(
    "metric", [[[1, 2], [2, 1]], [[1, 1], [1, 1]], [[1, 0], [0, nan]], [1, 1], torch.eye(3)]
)
def test_bad_metrics(C, metric):
    with pytest.raises(ValueError, match="metric must"):
        C.project(X, metric=metric)


@pytest.mark.parametrize("x", [X.long(), X.to(torch.complex128), None, X[0, 0]])
def test_bad_points(x):
    with pytest.raises((ValueError, TypeError), match="x must"):
        dr.Ball(1.0).project(x)


def test_a_parameter_that_drifts_is_caught_at_the_call():
    layer = dr.Projection(dr.Ball(nn.Parameter(torch.tensor([0.1]))))
    layer(X).sum().backward()
    torch.optim.SGD(layer.parameters(), lr=1.0).step()
    with pytest.raises(ValueError, match="radius must be non-negative"):
        layer(X)


class NumpyOrthant(dr.ConvexSet):
    def project(self, x):
        return torch.from_numpy(x.detach().numpy().clip(min=0))


def test_an_opaque_set_gives_a_gradient_and_refuses_a_hessian():
    C, x = 1.0 + 2.0 * NumpyOrthant(), torch.tensor([-1.0, 3.0], requires_grad=True)
    (gradient,) = torch.autograd.grad(C.squared_distance(x), x, create_graph=True)
    assert gradient.tolist() == [-4.0, 0.0]
    for value in (gradient, C.project(x)):
        with pytest.raises(RuntimeError, match="not differentiable"):
            value.sum().backward()
