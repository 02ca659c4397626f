"""The CUDA launchers, run on the CPU through cpp/stand_in, against the CPU's own drivers."""

import contextlib

import pytest
import torch
from torch.testing import assert_close

import drpinn_fast as dr
import stand_in
from drpinn_fast import parity
from drpinn_fast.ops import derivatives, gpu, launch
from zoo import IN_METRICS, ZOO, normal, positive, results

FENCE = 4096


class StandIn(gpu.Engine):
    """Its scratch starts as NaN, between fences that must stay so."""

    device = 0

    def __init__(self):
        super().__init__(stand_in)
        self.blocks = []

    @contextlib.contextmanager
    def placed(self, x):
        yield self.device, 0
        stand_in.synchronize()
        assert all(
            block[:FENCE].eq(255).all() and block[-FENCE:].eq(255).all() for block in self.blocks
        )
        self.blocks.clear()

    def scratch(self, count, x):
        self.largest = count
        self.blocks.append(torch.full((count + 2 * FENCE,), 255, dtype=torch.uint8))
        return self.blocks[-1][FENCE:-FENCE]


@contextlib.contextmanager
def on_stand_in():
    engine = StandIn()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(launch, "_engine", lambda x: (engine, None))
        patch.setattr(
            derivatives, "_needs_faces", lambda kind, distance, learns, *_: learns or not distance
        )
        yield engine


@pytest.mark.parametrize("name", ZOO | IN_METRICS)
def test_every_set(name):
    with on_stand_in():
        found = results(name, count=517)
    assert_close(found, results(name, count=517))


def test_the_check_that_users_run():
    outcomes = list(parity.compare("cpu", 300, on_stand_in))
    assert len(outcomes) > 20
    assert [outcome for outcome in outcomes if not outcome.agrees] == []


def test_that_check_sees_a_wrong_kernel(monkeypatch):
    monkeypatch.setattr(gpu, "_widened", lambda p: None if p is None else 1.01 * p.double())
    assert not next(parity.compare("cpu", 300, on_stand_in)).agrees


@pytest.mark.parametrize("name", ["program", "rows beyond a ball"])
def test_second_derivatives(name):
    def hessian():
        dim, build, parameters = ZOO[name]
        return torch.func.hessian(lambda x: build(*parameters).project(x).square().sum())(
            normal(2, dim)
        )

    with on_stand_in():
        found = hessian()
    assert_close(found, hessian())


def test_deterministic_sums_are_left_to_the_cpu(monkeypatch):
    def gradient():
        vertices = normal(9, 3).requires_grad_()
        return torch.autograd.grad(
            dr.Polytope(vertices).project(normal(3, 3, seed=1)).sum(), vertices
        )

    expected = gradient()
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    monkeypatch.delattr(stand_in, "backward")
    with on_stand_in():
        assert_close(gradient(), expected)


def test_more_points_than_threads():
    with on_stand_in():
        found = results("ball", count=300_001)
    assert_close(found, results("ball", count=300_001))


def test_scratch_stays_within_its_budget():
    C, x = dr.Polytope(normal(300, 200) / 9), normal(1000, 200) * 100
    with on_stand_in() as engine:
        found = C.project(x)
    assert 2**27 < engine.largest < 1.1 * 2**28
    assert_close(found, C.project(x))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_sets_that_points_look_up(dtype):
    def both():
        x, axes = (t.to(dtype).requires_grad_() for t in (normal(7, 50, 3), positive(7, 1, 3)))
        y, squared = dr.Ellipsoid(axes).project(x), dr.Ellipsoid(axes.detach()).squared_distance(x)
        return y, squared, *torch.autograd.grad(y.sum() + squared.sum(), (x, axes))

    with on_stand_in():
        found = both()
    assert_close(found, both())


def test_the_first_fault_is_named_and_the_next_call_works():
    radius, center = positive(900, 1), normal(900, 2)
    radius[700], center[130, 1], radius[131] = -1, torch.nan, -1
    with on_stand_in():
        with pytest.raises(dr.InvalidSetError, match="center") as raised:
            dr.Ball(radius, center).project(normal(900, 2))
        assert raised.value.index == (130,)
        assert_close(dr.Ball(5.0).project([6.0, 8.0]).tolist(), [3.0, 4.0])


def test_rows_without_an_answer_and_no_rows():
    b, x = (
        torch.tensor([[1.0, 1.0], [-1.0, -1.0], [1.0, 1.0]]),
        torch.tensor([[3], [0], [torch.nan]]),
    )
    C = dr.Polyhedron([[1.0], [-1.0]], b, on_empty="nan")
    with on_stand_in():
        assert_close(C.project(x), torch.tensor([[1], [torch.nan], [torch.nan]]), equal_nan=True)
        assert dr.Ball(1.0).project(x[:0]).shape == (0, 1)


def test_a_failed_allocation_or_device_is_reported_and_leaves_no_trace(monkeypatch):
    def exhausted(count, x):
        raise torch.OutOfMemoryError("no room")

    with on_stand_in() as engine:
        for name, value, message in (
            ("scratch", exhausted, "no room"),
            ("device", 1, "invalid device"),
        ):
            with monkeypatch.context() as patch:
                patch.setattr(engine, name, value)
                with pytest.raises(RuntimeError, match=message):
                    dr.Box(0, 1).project([2.0])
            assert dr.Box(0, 1).project([2.0]).item() == 1
