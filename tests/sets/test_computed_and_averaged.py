"""A `Projection` whose tensors were computed from parameters, or hold infinite bounds."""

import copy
import io
from math import e, inf, nan

import pytest
import torch
from torch import func, nn
from torch.optim import swa_utils
from torch.testing import assert_close

import drpinn_fast as dr

FAR = torch.tensor([99.0])


def refused():
    return pytest.raises((ValueError, RuntimeError), match="Build the set in your model's forward")


class Model(nn.Module):
    """Its radius is exp(p). A state dict loads p before the layer, or after it."""

    def __init__(self, start=0.0, is_late=False):
        super().__init__()
        p = nn.Parameter(torch.tensor([start]))
        self.early = nn.ParameterList([] if is_late else [p])
        self.layer = dr.Projection(dr.Ball(p.exp()))
        self.late = nn.ParameterList([p] if is_late else [])
        self.key = "late.0" if is_late else "early.0"

    @property
    def p(self):
        return self.get_parameter(self.key)

    def forward(self, x):
        return self.layer(x)


def pickled(model):
    file = io.BytesIO()
    torch.save(model, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


def cast(model):
    with torch.no_grad():
        return model.double()


def reloaded(model):
    model.load_state_dict(model.state_dict())
    return model


ONE = torch.ones(1)
CHANGES = {
    "in place": lambda model: model.p.data.fill_(1),
    "partial load": lambda model: model.load_state_dict({model.key: ONE}, strict=False),
    "edited load": lambda model: model.load_state_dict(model.state_dict() | {model.key: ONE}),
    "assigned": lambda model: model.load_state_dict({model.key: ONE}, strict=False, assign=True),
}


@pytest.mark.parametrize("is_late", [False, True])
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("prepare", [lambda model: model, copy.deepcopy, pickled, cast, reloaded])
def test_the_old_value_is_never_used(prepare, change, is_late):
    model = prepare(Model(is_late=is_late))
    assert model(FAR).item() == 1
    CHANGES[change](model)
    with refused():
        model(FAR)
    with refused():
        model.layer.set.project(FAR)
    assert "Ball" in repr(model)


@pytest.mark.parametrize("is_late", [False, True])
def test_a_whole_state_dict_loads(is_late):
    model, state = Model(is_late=is_late), Model(1.0, is_late).state_dict()
    assert set(state) == {model.key, "layer.radius"}
    for _ in range(2):
        model.load_state_dict(state)
    assert model(FAR).item() == pytest.approx(e)
    model.load_state_dict(Model(2.0, is_late).state_dict())
    model.load_state_dict({model.key: 3 * ONE}, strict=False)
    with refused():
        model(FAR)


@pytest.mark.parametrize("sever", [copy.deepcopy, pickled, cast, reloaded])
def test_a_gradient_that_cannot_reach_the_parameter_raises(sever):
    model, x = sever(Model()), torch.tensor([0.5], requires_grad=True)
    assert torch.autograd.grad(model(x), x)[0].item() == 1
    assert func.vmap(func.jacfwd(model))(FAR[None]).item() == 0
    with refused():
        model(FAR).backward()


def test_a_copy_leaves_the_original_its_gradient():
    model = Model(1.0)
    twin = copy.deepcopy(model)
    model(FAR).backward()
    assert model.p.grad.item() == pytest.approx(e)
    model.p.data.fill_(2)
    assert twin(FAR).item() == pytest.approx(e)


@pytest.mark.parametrize("value", [0.0, 1.0])
def test_a_functional_call_that_swaps_the_parameter_is_refused(value):
    model = Model()
    given = {model.key: torch.tensor([value])}
    for state in (given, model.state_dict() | given):
        with refused():
            func.functional_call(model, state, FAR)
    assert model(FAR).item() == 1


def test_another_tensor_may_take_the_computed_one_s_place():
    model = Model()
    assert func.functional_call(model, {"layer.radius": 3 * ONE}, FAR).item() == 3
    model.layer.radius = 2 * ONE
    model.p.data.fill_(1)
    assert model(FAR).item() == 2
    assert not list(model.layer.parameters())


@pytest.mark.slow
@pytest.mark.parametrize("prepare", [lambda model: model, copy.deepcopy])
def test_it_is_compiled_and_exported(prepare):
    torch.compiler.reset()
    model = prepare(Model(1.0))
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    with torch.set_grad_enabled(prepare is not copy.deepcopy):
        for run in (torch.export.export(model, (FAR,)).module(), compiled):
            assert run(FAR).item() == pytest.approx(e)
        model.p.data.fill_(2)
        with refused():
            compiled(FAR)


X = torch.tensor([[-5.0, 7.0], [9.0, -9.0]])
UNBOUNDED = {
    "numbers": lambda limit: dr.Box(limit, inf),
    "vectors": lambda limit: dr.Box([-inf, limit], [3.0, inf]),
    "learned": lambda limit: dr.Box(nn.Parameter(torch.tensor([limit, -inf])), 9.0),
    "rows": lambda limit: 1 + (dr.Polyhedron(torch.eye(2), [inf, limit]) & dr.Box(-inf, 4)),
}


@pytest.mark.parametrize("is_exponential", [False, True])
@pytest.mark.parametrize("name", UNBOUNDED)
def test_averaging_keeps_an_infinite_bound(name, is_exponential):
    first, last, mean = (dr.Projection(UNBOUNDED[name](limit)) for limit in (0.0, 2.0, 1.0))

    def averaged():
        rule = swa_utils.get_ema_multi_avg_fn(0.5) if is_exponential else None
        average = swa_utils.AveragedModel(first, multi_avg_fn=rule, use_buffers=True)
        for layer in (first, last, mean):
            average.update_parameters(layer)
        return average.module

    assert_close(averaged()(X), mean(X))
    assert_close(pickled(averaged().float())(X), mean(X))
    assert_close(averaged().state_dict(), mean.state_dict())
    for key, value in mean.state_dict().items():
        assert_close(getattr(averaged(), key), value)


@pytest.mark.slow
def test_an_average_is_compiled_and_exported():
    torch.compiler.reset()
    layer = dr.Projection(dr.Box(0, inf))
    average = swa_utils.AveragedModel(layer, use_buffers=True)
    for _ in range(2):
        average.update_parameters(layer)
    assert_close(torch.compile(average, fullgraph=True, backend="aot_eager")(X), X.relu())
    assert_close(torch.export.export(average, (X,)).module()(X), X.relu())


def test_any_other_nan_bound_is_still_refused():
    layer = dr.Projection(dr.Box([0.0, 0.0], [1.0, inf]))
    edited, loaded = copy.deepcopy(layer), copy.deepcopy(layer)
    edited.upper[0] = layer.upper[1] = nan
    loaded.load_state_dict(layer.state_dict())
    for spoiled in (layer, edited, loaded):
        with pytest.raises(ValueError, match="lower must not exceed upper"):
            spoiled(X)
