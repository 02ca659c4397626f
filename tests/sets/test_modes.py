"""Every set through every way of using torch. Finite differences vouch for reverse and forward
mode to second order, and each other mode must agree with those."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import func, nn
from torch.autograd import functional, gradcheck, gradgradcheck
from torch.testing import assert_close

import drpinn_fast as dr
import zoo
from zoo import normal, points

ZOO = zoo.ZOO | zoo.IN_METRICS
pytestmark = pytest.mark.parametrize("name", ZOO)
both_methods = pytest.mark.parametrize("method", ["project", "squared_distance"])


def case(name, method="project", count=5):
    dim, build, parameters = ZOO[name]
    inputs = tuple(tensor.clone() for tensor in (points(dim, count), *parameters))
    return (lambda x, *given: getattr(build(*given), method)(x)), inputs


def tracked(inputs):
    return tuple(tensor.clone().requires_grad_() for tensor in inputs)


def along_a_line(f, inputs):
    """A scalar function of one number, which moves the points and all parameters at once."""
    headings = [normal(*tensor.shape, seed=20 + i) for i, tensor in enumerate(inputs)]
    weights = normal(*f(*inputs).shape, seed=30)
    return lambda s: (
        weights * f(*[tensor + s * h for tensor, h in zip(inputs, headings, strict=True)])
    ).sum()


def difference(f, step=1e-6):
    s = torch.tensor(step, dtype=torch.float64)
    return (f(s) - f(-s)) / (2 * step)


@both_methods
def test_first_derivatives(name, method):
    f, inputs = case(name, method)
    assert gradcheck(
        f, tracked(inputs), check_forward_ad=True, check_batched_grad=True, atol=1e-7, rtol=1e-6
    )


@pytest.mark.parametrize(
    "method", ["project", pytest.param("squared_distance", marks=pytest.mark.slow)]
)
def test_second_derivatives(name, method):
    f, inputs = case(name, method)
    assert gradgradcheck(f, tracked(inputs), check_fwd_over_rev=True, fast_mode=True)


@both_methods
def test_func_jacobians(name, method):
    f, inputs = case(name, method)
    everything = tuple(range(len(inputs)))
    expected = functional.jacobian(f, inputs)
    assert_close(func.jacrev(f, everything)(*inputs), expected)
    assert_close(func.jacfwd(f, everything)(*inputs), expected)


@pytest.mark.slow
@both_methods
def test_func_nested_to_third_order(name, method):
    g = along_a_line(*case(name, method))
    zero = torch.zeros((), dtype=torch.float64)

    def forward(f):
        return lambda s: func.jvp(f, (s,), (torch.ones_like(s),))[1]

    close = {"atol": 1e-5, "rtol": 1e-5}
    assert_close(forward(g)(zero), difference(g), **close)
    second = difference(func.grad(g))
    for nested in (func.hessian(g), func.jacfwd(func.jacfwd(g)), func.grad(func.grad(g))):
        assert_close(nested(zero), second, **close)
    third = func.grad(forward(forward(g)))(zero)
    assert_close(third, difference(forward(func.grad(g))), **close)


@both_methods
def test_vmap_and_a_set_for_each_point(name, method):
    f, (x, *parameters) = case(name, method)
    varied = [torch.stack([p * (1 + 1e-7 * i) for i in range(len(x))]) for p in parameters]
    inputs = tracked((x, *varied))
    looped = torch.stack([f(*row) for row in zip(*inputs, strict=True)])
    close = {"atol": 1e-12, "rtol": 1e-12}
    for batched in (f(*inputs), func.vmap(f)(*inputs)):
        assert_close(batched, looped, **close)
        gradients = torch.autograd.grad(batched.square().sum(), inputs)
        assert_close(
            gradients, torch.autograd.grad(looped.square().sum(), inputs, retain_graph=True)
        )
    if parameters:
        crossed = func.vmap(f, (None, *[0] * len(varied)))(x, *varied)
        assert_close(
            crossed, torch.stack([f(x, *row) for row in zip(*varied, strict=True)]), **close
        )


def test_partly_shared_sets(name):
    f, (x, *parameters) = case(name, count=3)
    varied = [torch.stack([p, p * (1 + 1e-6)])[:, None] for p in parameters]
    assert gradcheck(f, tracked((x, *varied)), fast_mode=True)


@pytest.mark.slow
@both_methods
def test_compile_with_dynamic_batches(name, method):
    torch.compiler.reset()
    f, _ = case(name, method)
    compiled = torch.compile(f, fullgraph=True, dynamic=True, backend="aot_eager")
    for count in (11, 13):
        inputs = tracked(case(name, method, count)[1])
        with torch.compiler.set_stance("default" if count == 11 else "fail_on_recompile"):
            got = compiled(*inputs)
        assert_close(got, f(*inputs))
        assert_close(
            torch.autograd.grad(got.square().sum(), inputs),
            torch.autograd.grad(f(*inputs).square().sum(), inputs),
        )


def layer_and_points(name):
    dim, build, parameters = ZOO[name]
    return dr.Projection(build(*[nn.Parameter(p.clone()) for p in parameters])), points(dim)


def test_export(name):
    layer, x = layer_and_points(name)
    exported = torch.export.export(
        layer, (x,), dynamic_shapes=({0: torch.export.Dim("n")},)
    ).module()
    x = points(x.shape[1], 9).requires_grad_()
    assert_close(exported(x), layer(x))
    assert_close(*[torch.autograd.grad(f(x).square().sum(), x) for f in (exported, layer)])


def test_layer_is_copied_saved_and_moved(name):
    layer, x = layer_and_points(name)
    expected = layer(x)
    assert len(list(layer.parameters())) == len(ZOO[name][2])
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert_close(twin(x), expected)
        with torch.no_grad():
            for parameter in twin.parameters():
                parameter.mul_(-7)
        twin.load_state_dict(layer.state_dict())
        assert_close(twin(x), expected)
    assert_close(layer.to(torch.float32)(x.float()), expected.float())
    assert all(p.dtype == torch.float32 for p in layer.parameters())


@both_methods
def test_inference_half_and_autocast(name, method):
    f, inputs = case(name, method)
    with torch.inference_mode():
        inferred = f(*[tensor.clone() for tensor in inputs])
    assert_close(inferred, f(*inputs))
    x, *parameters = [tensor.float() for tensor in inputs]
    with torch.autocast("cpu", dtype=torch.bfloat16):
        mixed = f(x, *parameters)
    assert_close(mixed, f(x, *parameters), atol=0, rtol=0)
    if name != "own set":  # whose `project` is the user's code alone
        for half in (torch.float16, torch.bfloat16):
            assert_close(f(x.to(half), *parameters), f(x.to(half).float(), *parameters).to(half))


@both_methods
def test_strides_empty_batches_and_threads(name, method):
    f, (x, *parameters) = case(name, method)
    expected = f(x, *parameters)
    strided = [tensor.repeat_interleave(2, -1)[..., ::2] for tensor in (x, *parameters)]
    assert_close(f(*strided), expected)
    expanded = [p.expand(len(x), *p.shape) for p in parameters]
    assert_close(f(x.expand(2, *x.shape), *expanded), expected.expand(2, *expected.shape))
    empty = tracked((x[:0], *parameters))
    assert f(*empty).shape == expected[:0].shape
    assert not any(g.any() for g in torch.autograd.grad(f(*empty).sum(), empty))
    with ThreadPoolExecutor(4) as pool:
        for answer in pool.map(lambda _: f(x, *parameters), range(8)):
            assert torch.equal(answer, expected)


def test_numpy_in_numpy_out(name):
    f, inputs = case(name, "squared_distance")
    arrays = (
        [tensor.numpy() for tensor in inputs]
        if name != "own set"
        else [inputs[0].numpy(), *inputs[1:]]
    )
    answer = f(*arrays)
    assert isinstance(answer, np.ndarray)
    np.testing.assert_allclose(answer, f(*inputs).numpy())


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_non_finite_point_spoils_only_its_row(name, bad):
    f, (x, *parameters) = case(name)
    expected = f(x, *parameters)
    x[1, 0] = bad
    answer = f(x, *parameters)
    assert answer[1].isnan().any() if name == "own set" else answer[1].isnan().all()
    assert_close(answer[[0, 2, 3, 4]], expected[[0, 2, 3, 4]])
