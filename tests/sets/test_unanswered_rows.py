"""A row that gets no answer adds nothing to any parameter's gradient.

The oracle is the same batch without that row.
"""

from math import inf, nan

import pytest
import torch
from torch import func, nn
from torch.testing import assert_close

import drpinn_fast as dr
import zoo
from zoo import definite, normal, points, positive

OTHERS = [0, 2, 3, 4]
METHODS = ["project", "squared_distance", "distance"]


class InMetric(zoo.InMetric):
    def distance(self, x):
        return self.inner.distance(x, metric=self.metric)


def moved(name):
    dim, build, parameters = zoo.ZOO[name]
    extra = [normal(dim, seed=8) / 3, positive(1, seed=9), positive(1, seed=10)]
    return dim, lambda v, s, t, *given: (v - s * build(*given)) / t - v, [*extra, *parameters]


def measured(dim, build, parameters):
    return dim, lambda Q, *given: InMetric(build(*given), Q), [definite(dim), *parameters]


BUILT_IN = [name for name in zoo.ZOO if name != "own set"]  # whose `project` is the user's alone
CASES = (
    {name: zoo.ZOO[name] for name in BUILT_IN}
    | {
        f"{name} in a metric": measured(*zoo.ZOO[name])
        for name in ("program", "cut ellipsoid", "polytope", "ellipse", "sign", "singleton")
    }
    | {f"moved {name}": moved(name) for name in zoo.ZOO}
    | {
        f"moved {name} in a metric": measured(*moved(name))
        for name in ("ball", "box", "simplex", "l1 ball", "box image")
    }
    | {
        "sum of boxes": (
            2,
            lambda v, u: (v + dr.Box(0, u)) - dr.Box(u, 9),
            [normal(2), positive(2)],
        ),
        "two balls": (2, lambda c, r: dr.Ball(r) + r * dr.Ball(0.1, c), [normal(2), positive(1)]),
        "dilated simplex": (
            3,
            lambda s, c: dr.Simplex(s) + dr.Ball(0.1, c),
            [positive(1), normal(3)],
        ),
        "product of points": (3, lambda p, r: dr.Product(p, dr.Ball(r)), [normal(1), positive(1)]),
    }
)


def loss_of(build, method, rows=slice(None)):
    """With all rows, the bad one sends a NaN back. Without it, it sends a zero."""
    return lambda x, *given: getattr(build(*given), method)(x)[rows].sin().sum()


def backward(loss, x, parameters):
    parameters = [p.clone().requires_grad_() for p in parameters]
    return torch.autograd.grad(loss(x, *parameters), parameters, materialize_grads=True)


def twice(loss, x, parameters):
    parameters = [p.clone().requires_grad_() for p in parameters]
    first = torch.autograd.grad(
        loss(x, *parameters), parameters, create_graph=True, materialize_grads=True
    )
    return torch.autograd.grad(
        sum(g.square().sum() for g in first), parameters, materialize_grads=True
    )


def functional(loss, x, parameters):
    return func.grad(lambda given: loss(x, *given))(tuple(parameters))


def compiled(loss, x, parameters):
    torch.compiler.reset()
    return backward(torch.compile(loss, fullgraph=True, backend="aot_eager"), x, parameters)


def with_a_bad_row(dim, bad):
    x = points(dim)
    x[1, 0] = bad
    return x


def assert_adds_nothing(case, method, mode, x, rows=slice(None)):
    _, build, parameters = case
    assert getattr(build(*parameters), method)(x)[1].isnan().all()
    expected = (backward if mode is compiled else mode)(
        loss_of(build, method), x[OTHERS], parameters
    )
    assert_close(mode(loss_of(build, method, rows), x, parameters), expected)


@pytest.mark.parametrize("name", [name for name in CASES if CASES[name][2]])
def test_backward(name):
    dim, build, parameters = CASES[name]
    # One of the two infinities may be a mask, which has an answer.
    endless = [with_a_bad_row(dim, bad) for bad in (inf, -inf)]
    x = next(x for x in endless if build(*parameters).project(x)[1].isnan().all())
    for method in METHODS:
        assert_adds_nothing(CASES[name], method, backward, with_a_bad_row(dim, nan))
        assert_adds_nothing(CASES[name], method, backward, x, OTHERS)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [twice, functional])
@pytest.mark.parametrize("name", [name for name in CASES if CASES[name][2]])
def test_other_modes(name, mode):
    for method in METHODS:
        assert_adds_nothing(CASES[name], method, mode, with_a_bad_row(CASES[name][0], nan))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["moved simplex", "moved dilated", "moved product", "singleton"])
def test_compiled(name, method):
    assert_adds_nothing(CASES[name], method, compiled, with_a_bad_row(CASES[name][0], nan))


@pytest.mark.parametrize("name", ["moved ball", "ellipse in a metric"])
def test_exported(name):
    dim, build, parameters = CASES[name]
    layer = dr.Projection(build(*[nn.Parameter(p.clone()) for p in parameters]))
    program = torch.export.export(layer, (points(dim),)).module()
    x = with_a_bad_row(dim, nan)
    got = torch.autograd.grad(program(x).sin().sum(), list(program.parameters()))
    assert_close(got, torch.autograd.grad(layer(x[OTHERS]).sin().sum(), list(layer.parameters())))


def strip(b):
    """Empty in the second row."""
    return dr.Polyhedron([[1.0, 0.5], [-1.0, -0.5]], b, on_empty="nan")


@pytest.mark.parametrize("mode", [backward, twice, functional])
@pytest.mark.parametrize(
    "build",
    [
        lambda C, v, s: v + C,
        lambda C, v, s: v - C / s,
        lambda C, v, s: s * C + dr.Ball(s / 9, v),
        lambda C, v, s: s * dr.Product(v + C, dr.Ball(s / 9)),
        lambda C, v, s: InMetric(v + s * C, torch.diag(1 + v * v)),
    ],
    ids=["shift", "multiple", "sum", "product", "metric"],
)
def test_an_empty_set(build, mode):
    b, parameters = positive(5, 2) / 9, [normal(2), positive(1)]
    b[1] = -1
    x = 3 * normal(5, 2 if build(strip(b), *parameters).dim else 3, seed=1)
    x = x[:, :2] if isinstance(build(strip(b), *parameters), InMetric) else x
    for method in METHODS[:2]:
        whole, rest = (loss_of(lambda *p, b=v: build(strip(b), *p), method) for v in (b, b[OTHERS]))
        assert whole(x, *parameters).isnan()
        assert_close(mode(whole, x, parameters), mode(rest, x[OTHERS], parameters))


def test_the_bad_row_s_own_gradient_is_not_a_silent_zero():
    p, x = positive(1).requires_grad_(), with_a_bad_row(2, nan).requires_grad_()
    for C in (p * dr.Ball(1.0), p.expand(2) + dr.Ball(1.0), InMetric(dr.Ball(p), definite(2))):
        (gradient,) = torch.autograd.grad(C.project(x).sum(), x)
        assert gradient.isnan().any(-1).tolist() == [False, True, False, False, False]
