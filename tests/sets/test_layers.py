"""The life of a `Projection`: edited, cast, moved, copied, loaded and called functionally."""

import copy
import dataclasses
import io

import pytest
import torch
from torch import nn
from torch.func import functional_call
from torch.testing import assert_close

import drpinn_fast as dr
import zoo
from zoo import points

ZOO = zoo.ZOO | zoo.IN_METRICS
every_set = pytest.mark.parametrize("name", [name for name in ZOO if ZOO[name][2]])
either_kind = pytest.mark.parametrize("wrap", [nn.Parameter, torch.clone], ids=["learned", "fixed"])


def two_layers(name, wrap):
    """A layer that has been used, another with other values, and points."""
    dim, build, parameters = ZOO[name]
    # Swapping the axes of a rotation keeps it one.
    others = [
        p.flip(-1) if is_rotation(p) else (1 + i / 50) * p for i, p in enumerate(parameters, 1)
    ]
    layers = [dr.Projection(build(*[wrap(p.clone()) for p in ps])) for ps in (parameters, others)]
    x = points(dim, 8)
    assert not torch.equal(layers[0](x), layers[1](x))
    return *layers, x


def is_rotation(p):
    return p.ndim == 2 and torch.allclose(p @ p.T, torch.eye(len(p)).double())


def assign(layer, name, value):
    setattr(layer, name, nn.Parameter(value) if name in layer._parameters else value)


EDITS = {
    "in place": lambda layer, name, value: getattr(layer, name).detach().copy_(value),
    "through data": lambda layer, name, value: setattr(getattr(layer, name), "data", value),
    "assigned": assign,
}


@every_set
@either_kind
def test_edited_and_loaded(name, wrap):
    for edit in EDITS.values():
        layer, other, x = two_layers(name, wrap)
        for key, value in other.state_dict().items():
            edit(layer, key, value.clone())
        assert_close(layer(x), other(x))
    for replaces in (False, True):
        layer, other, x = two_layers(name, wrap)
        layer.load_state_dict(other.state_dict(), assign=replaces)
        assert_close(layer(x), other(x))


@every_set
@either_kind
def test_called_functionally(name, wrap):
    layer, other, x = two_layers(name, wrap)
    before = layer(x)
    state = {
        key: value.clone().requires_grad_(value.is_floating_point())
        for key, value in other.state_dict().items()
    }
    y = functional_call(layer, state, x)
    assert_close(y, other(x))
    assert_close(layer(x), before)
    if wrap is nn.Parameter:
        y.square().sum().backward()
        other(x).square().sum().backward()
        assert_close(
            *zip(*[(state[k].grad, p.grad) for k, p in other.named_parameters()], strict=True)
        )


@every_set
@either_kind
def test_copied_moved_and_cast(name, wrap):
    layer, other, x = two_layers(name, wrap)
    file = io.BytesIO()
    torch.save(layer, file)
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    emptied = copy.deepcopy(layer).to("meta")
    assert emptied(x.to("meta")).shape == x.shape
    expected = layer(x)
    for twin in (copy.deepcopy(layer), saved, emptied.to_empty(device="cpu")):
        twin.load_state_dict(other.state_dict())
        assert_close(twin(x), other(x))
    assert_close(layer(x), expected)
    for dtype in (torch.float32, torch.float16, torch.bfloat16):
        y = copy.deepcopy(layer).to(dtype)(x.to(dtype))
        assert_close(y, expected.to(dtype), atol=60 * torch.finfo(dtype).eps, rtol=0)


def test_an_ellipse_of_numbers_follows_its_edits():
    layer, x = dr.Projection(dr.Ellipse(2.0, 1.0)), torch.tensor([9.0, 0.0])
    layer(x)
    layer.a.fill_(5)
    assert layer(x).tolist() == [5, 0]
    layer.a.requires_grad_()
    assert torch.autograd.grad(layer(x)[0], layer.a)[0] == pytest.approx(1)
    turned = dr.Projection(dr.Ellipse(2.0, 1.0, 0.3))
    assert_close(copy.deepcopy(turned).bfloat16()(x.bfloat16()), turned(x).bfloat16())


def test_a_bound_follows_its_negated_parameter():
    p = nn.Parameter(torch.ones(1))
    layer = dr.Projection(dr.Box(-p, p))
    p.data.fill_(3)
    y = layer(torch.tensor([-9.0]))
    assert (y.item(), torch.autograd.grad(y, p)[0].item()) == (-3, -1)


def test_any_other_computed_tensor_is_refused_once_stale():
    p = nn.Parameter(torch.zeros(1))
    layer = dr.Projection(dr.Ball(p.exp()))
    assert layer(torch.tensor([9.0])).item() == 1
    p.data.fill_(3)
    with pytest.raises(ValueError, match="Build the set in your model's forward"):
        layer(torch.tensor([9.0]))


def test_a_frozen_dataclass():
    @dataclasses.dataclass(frozen=True)
    class Above(dr.ConvexSet):
        floor: torch.Tensor

        def project(self, x):
            return x.maximum(self.floor)

    assert dr.Projection(Above(torch.ones(1)))(torch.zeros(1)).item() == 1
