import math

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch.testing import assert_close

import drpinn_fast as dr
from drpinn_fast.ops import backend
from drpinn_fast.paper.relay_reference import flow, refinement_rows
from zoo import normal


def by_sparse_lu(u0, strength, dt, steps, spacing):
    second = [
        scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)) / h**2
        for n, h in zip(u0.shape, spacing, strict=True)
    ]
    matrix = scipy.sparse.eye(u0.numel()) + dt * scipy.sparse.kronsum(*second[::-1])
    solve, frames = scipy.sparse.linalg.splu(matrix.tocsc()).solve, [u0.numpy().ravel()]
    for _ in range(steps):
        v = solve(frames[-1])
        frames.append(np.sign(v) * np.maximum(np.abs(v) - strength * dt, 0))
    return torch.tensor(np.array(frames)).view(-1, *u0.shape)


@pytest.mark.parametrize(
    "grid",
    [(1, 1), (1, 7), (2, 2), (6, 1), (9, 16), (49, 49), (70, 33), (131, 140), (3, 700)]
    + [(383, 390), (520, 531)],
)
def test_agrees_with_a_sparse_direct_solve(grid):
    u0, spacing = normal(*grid), (0.02, 0.03)
    expected = by_sparse_lu(u0, 9.0, 1e-3, 12, spacing)
    assert_close(dr.relay_flow(u0, 9.0, 1e-3, 12, spacing), expected, atol=1e-12, rtol=0)
    single = dr.relay_flow(u0.float(), 9.0, 1e-3, 12, spacing, every=5)
    assert_close(single, expected[::5].float(), atol=1e-5, rtol=0)


def test_the_18_extinction_times_of_the_paper():
    times = [row["t*"] for row in refinement_rows(193)]
    assert len(times) == 18
    assert [t.ours for t in times] == pytest.approx([t.paper for t in times], abs=0.5001e-4)


@pytest.mark.parametrize(
    ("strength", "band", "entry"),
    [(0.4, 0.05, 0.135), (0.6, 0.05, 0.1275), (0.8, 0.05, 0.12)]
    + [(0.6, 0.01, 0.155), (0.6, 0.02, 0.1475), (0.6, 0.1, 0.105)],
)
def test_the_reference_band_entry_times(strength, band, entry):
    decay = flow(strength, every=5)[0]
    assert decay.first_entry(band) == decay.persistent_entry(band) == entry


def test_batches_broadcast_and_end_in_exact_zeros():
    u0, strengths = normal(3, 1, 5, 8), torch.tensor([2.0, 50.0])
    frames = dr.relay_flow(u0, strengths, 1e-3, 60, every=20)
    assert frames.shape == (3, 2, 4, 5, 8)
    assert_close(frames[2, 0], dr.relay_flow(u0[2, 0], 2.0, 1e-3, 60, every=20))
    assert not frames[:, 1, -1].any()
    assert dr.relay_flow(u0[:0], 1.0, 1e-3, 2).shape == (0, 1, 3, 5, 8)
    assert isinstance(dr.relay_flow(u0.numpy(), 1.0, 1e-3, 0), np.ndarray)


@pytest.mark.parametrize(
    ("steps", "every", "strength"), [(6, 1, 3.0), (23, 10, 3.0), (40, 8, 20.0)]
)
def test_derivatives(steps, every, strength):
    inputs = (
        normal(2, 3, 4).requires_grad_(),
        torch.tensor([strength, 1.0]).double().requires_grad_(),
    )

    def run(u0, strength):
        return dr.relay_flow(u0, strength, 2e-3, steps, every=every)

    assert torch.autograd.gradcheck(run, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(lambda *a: run(*a).square(), inputs, fast_mode=True)
    assert_close(torch.vmap(run)(*inputs), run(*inputs))


def test_opcheck():
    tensors = normal(2, 4, 3).requires_grad_(), torch.tensor([3.0, 1.0]).double().requires_grad_()
    report = torch.library.opcheck(
        torch.ops.drpinn_fast.relay_flow, (*tensors, 1e-3, [0.2, 0.3], 4, 2)
    )
    assert set(report.values()) == {"SUCCESS"}


def test_thread_count_changes_no_bit(monkeypatch):
    answers = []
    for count in (1, 3):
        monkeypatch.setattr(backend, "threads", lambda count=count: count)
        answers.append(dr.relay_flow(normal(300, 260), 1.0, 1e-4, 3))
    assert torch.equal(*answers)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"u0": [1.0]}, "u0 must have shape"),
        ({"u0": [[math.nan]]}, "u0 must be finite"),
        ({"strength": -1.0}, "strength must be finite and non-negative"),
        ({"u0": normal(2, 3, 3), "strength": [1.0, 2.0, 3.0]}, "strength must be a number or"),
        ({"dt": 0.0}, "dt must be a positive"),
        ({"steps": 2.5}, "steps must be an integer"),
        ({"every": 0}, "every must be at least 1"),
        ({"spacing": [1, 2, 3]}, "spacing must be a number or a pair"),
    ],
)
def test_bad_input(change, words):
    with pytest.raises((ValueError, TypeError), match=words):
        dr.relay_flow(**{"u0": normal(3, 3), "strength": 1.0, "dt": 0.1, "steps": 2} | change)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_field_on_a_gpu_stays_there():
    frames = dr.relay_flow(normal(9, 7).cuda(), 1.0, 1e-3, 5)
    assert frames.is_cuda
    assert_close(frames.cpu(), dr.relay_flow(normal(9, 7), 1.0, 1e-3, 5))
