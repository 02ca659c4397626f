"""Finite differences vouch for the derivatives of all the answers, in everything."""

import math

import pytest
import torch
from torch import func
from torch.autograd import forward_ad, gradcheck, gradgradcheck
from torch.testing import assert_close

import drpinn_fast as dr
from known import workloads
from known.banded import LONG, SHORT, Banded, joined, tracked
from zoo import definite, normal, positive

CLOSE = {"atol": 1e-6, "rtol": 1e-5}
engines = pytest.mark.parametrize(
    ("dim", "is_sparse"), [(SHORT, False), (SHORT, True), (LONG, True)]
)
smoothings = pytest.mark.parametrize("smoothing", [0.0, 0.05])


def assert_derivatives(f, inputs, step=1e-7):
    """In each tensor natively, and in all at once by forward mode."""
    leaves = tracked(inputs)
    answers = f(*leaves)
    weights = normal(*answers.shape, seed=30)
    gradients = torch.autograd.grad(answers, leaves, weights)
    headings = [normal(*tensor.shape, seed=40 + i) for i, tensor in enumerate(inputs)]
    total = 0
    for i, heading in enumerate(headings):
        ahead, behind = (
            f(*inputs[:i], inputs[i] + s * heading, *inputs[i + 1 :]) for s in (step, -step)
        )
        slope = (ahead - behind) / (2 * step)
        assert_close(
            (gradients[i] * heading).sum(),
            (weights * slope).sum(),
            atol=1e-6 * (1 + slope.norm().item()),
            rtol=0,
            msg=lambda text, i=i: f"input {i}: {text}",
        )
        total = total + slope
    with forward_ad.dual_level():
        duals = map(forward_ad.make_dual, inputs, headings)
        tangent = forward_ad.unpack_dual(f(*duals)).tangent
    assert_close(tangent, total, atol=1e-5 * (1 + total.abs().max().item()), rtol=0)
    assert_close(func.vjp(f, *inputs)[1](weights), gradients, atol=1e-7, rtol=1e-7)


@engines
@smoothings
@pytest.mark.parametrize(
    ("batch", "own"),
    [((), ()), ((9,), ()), ((10,), (10,)), ((2, 3), (2, 1)), ((), (3,))],
    ids=["alone", "shared", "for each", "partly", "one p"],
)
def test_first_derivatives(dim, is_sparse, smoothing, batch, own):
    assert_derivatives(*Banded(dim, is_sparse, smoothing, batch, own).function())


def test_a_dense_matrix_of_mostly_zeros_gets_its_dense_gradient():
    assert_derivatives(*Banded(90, batch=(2,)).function())


@smoothings
def test_whole_jacobians(smoothing):
    f, inputs = Banded(is_sparse=True, smoothing=smoothing, batch=(2,)).function()
    assert gradcheck(f, tracked(inputs), **CLOSE)


@engines
@smoothings
def test_second_derivatives(dim, is_sparse, smoothing):
    f, inputs = Banded(dim, is_sparse, smoothing).function()
    headings = [normal(*tensor.shape, seed=40 + i) for i, tensor in enumerate(inputs)]
    weights = normal(*f(*inputs).shape, seed=30)

    def loss(*given):
        return (weights * f(*given).sin()).sum()

    def gradient(step):
        leaves = tracked([t + step * h for t, h in zip(inputs, headings, strict=True)])
        return torch.autograd.grad(loss(*leaves), leaves)

    leaves = tracked(inputs)
    first = torch.autograd.grad(loss(*leaves), leaves, create_graph=True)
    second = torch.autograd.grad(first, leaves, headings)
    expected = [(a - b) / 2e-8 for a, b in zip(gradient(1e-8), gradient(-1e-8), strict=True)]
    size = max(part.abs().max().item() for part in expected)
    assert_close(second, expected, atol=1e-5 * size, rtol=0)
    everything = tuple(range(len(inputs)))
    by_func = func.jvp(func.grad(loss, everything), inputs, tuple(headings))[1]
    assert_close(by_func, second, atol=1e-8 * size, rtol=0)


def small(smoothing, soft=lambda *given: ()):
    def answers(p, Q, A, b, *rest):
        C = dr.Polyhedron(A, b) & dr.Box(-1, 1)
        return joined(dr.minimize(C, p, Q, soft=soft(*rest), smoothing=smoothing))

    return answers, (2 * normal(4, 3), definite(3), normal(2, 3, seed=1), positive(2) / 2)


@smoothings
def test_gradgradcheck(smoothing):
    f, inputs = small(smoothing)
    assert gradgradcheck(f, tracked(inputs), check_fwd_over_rev=True, fast_mode=True)


@smoothings
def test_third_derivatives(smoothing):
    f, inputs = small(smoothing)

    headings = [normal(*tensor.shape, seed=9) for tensor in inputs]

    def along(s):
        return f(*[t + s * h for t, h in zip(inputs, headings, strict=True)]).sin().sum()

    s, second = torch.zeros((), dtype=torch.float64), func.jacfwd(func.grad(along))
    third = func.grad(second)(s)
    assert_close(third, (second(s + 1e-7) - second(s - 1e-7)) / 2e-7, atol=0, rtol=1e-5)
    value = along(s.requires_grad_())
    for _ in range(3):
        (value,) = torch.autograd.grad(value, s, create_graph=True)
    assert_close(value, third)


ROWS = normal(2, 3, seed=5)
SOFT = {
    "box": lambda a, b: dr.Box(a, b),
    "one-sided box": lambda a, b: dr.Box(-math.inf, a + b),
    "rows": lambda a, b: dr.Polyhedron(ROWS, a + b),
    "equalities": lambda a, b: dr.Affine(ROWS, a + b),
    "two sides": lambda a, b: dr.Preimage(dr.Box(a, 0.1), ROWS, b),
    "shifted": lambda a, b: b + dr.Polyhedron(ROWS, a),
}


@smoothings
@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("name", SOFT)
def test_soft_sets_with_numbers_for_limits(name, power, smoothing):
    f, inputs = small(smoothing, lambda a, b, w: dr.Soft(SOFT[name](a, b), w, power))
    a, b, w = torch.tensor([-0.1, 0.2, 0.7], dtype=torch.float64)
    assert_derivatives(f, (*inputs, a, b, w if power == 1 else positive(4, 1)))


@smoothings
@pytest.mark.parametrize("power", [1, 2])
def test_a_weight_of_zero_has_its_one_sided_derivative(power, smoothing):
    f, inputs = small(smoothing, lambda w: dr.Soft(dr.Box(-0.1, 0.2), w, power))

    def answers(weight):
        return f(*inputs, weight)

    zero = torch.zeros(3, dtype=torch.float64)
    assert_close(answers(zero)[:, :-3], small(smoothing)[0](*inputs))
    if not smoothing:  # The barrier of a row whose weight tends to 0 has another slope.
        expected = torch.stack([answers(step) - answers(zero) for step in 1e-8 * torch.eye(3)], -1)
        native = torch.autograd.functional.jacobian(answers, zero)
        for got in (native, func.jacfwd(answers)(zero), func.jacrev(answers)(zero)):
            assert_close(got, expected / 1e-8, atol=1e-5, rtol=1e-5)
    else:
        assert_close(torch.autograd.functional.jacobian(answers, zero), func.jacfwd(answers)(zero))


@smoothings
def test_derived_parts(smoothing):
    def answers(p, A, shift, factor, total, point):
        moved = shift + factor * dr.Polyhedron(dr.Sparse([0, 0, 1], [0, 3, 2], A, (2, 4)), 0.3)
        C = moved & dr.Product(dr.Simplex(total), dr.Singleton(point))
        return joined(dr.minimize(C, p, definite(4), smoothing=smoothing))

    factor = torch.tensor([[1.0], [-2.0], [1.5]], dtype=torch.float64)
    parts = normal(3), normal(4) / 20, factor, positive(1), normal(1, seed=4) / 20
    assert_derivatives(answers, (2 * normal(3, 4), *parts))


def test_a_linear_programme_moves_with_its_rows():
    def answers(p, A, b):
        return joined(dr.minimize(dr.Polyhedron(A, b) & dr.Box(-1, 1), p))

    assert_derivatives(answers, (normal(9, 4), normal(5, 4, seed=1), positive(5)))


def test_redundant_equalities_leave_the_point_a_derivative():
    layer = workloads.doubly_stochastic(4, 9)
    assert_derivatives(lambda p: layer._replace(p=p).minimize().point, (layer.p / 9,))


def tied(p):
    return dr.minimize(dr.Polyhedron([[1.0, 1.0]], 1.0) & dr.Box(0, 1), p)


TIE = torch.tensor([[-1.0, -2.0], [-1.0, -1.0]], dtype=torch.float64)
REVERSE = {
    "native": lambda f, p: torch.autograd.grad(f(p.requires_grad_()), p)[0],
    "graph": lambda f, p: torch.autograd.grad(f(p.requires_grad_()), p, create_graph=True)[0],
    "func": lambda f, p: func.grad(f)(p),
    "jacrev": lambda f, p: func.jacrev(f)(p),
}


@pytest.mark.parametrize("mode", [*REVERSE.values(), lambda f, p: func.jacfwd(f)(p)])
def test_a_point_that_is_not_unique_has_no_derivative(mode):
    with pytest.raises(dr.InvalidSetError, match="not unique") as caught:
        mode(lambda p: tied(p).point[:, 0].sum(), TIE.clone())
    assert caught.value.index[-1] == 1


@pytest.mark.parametrize("mode", REVERSE)
def test_but_its_value_has_a_gradient(mode):
    assert_close(REVERSE[mode](lambda p: tied(p).value.sum(), TIE.clone()), tied(TIE).point)
