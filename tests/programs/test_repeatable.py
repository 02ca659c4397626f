"""An answer depends on its own data alone: not on the start, a cache, the threads or the batch."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.testing import assert_close

import drpinn_fast as dr
from known.banded import LONG, SHORT, Banded, joined, tracked

CASES = [Banded(SHORT), Banded(SHORT, True, 0.05), Banded(LONG, True)]
pytestmark = pytest.mark.parametrize("case", [case._replace(batch=(10,)) for case in CASES])
CLOSE = {"atol": 1e-9, "rtol": 1e-9}


def test_a_start_changes_no_answer(case):
    t = case.tensors()
    expected, spoiled = case.minimize(t), t["p"].index_fill(0, torch.tensor([0, 9]), torch.nan)
    for p in (t["p"], -t["p"], 1e6 * t["p"], spoiled, t["p"].float(), t["p"].half(), t["p"][0]):
        start = case.minimize(t | {"p": p.clone().requires_grad_()}, on_failure="nan")
        warm = case.minimize(t, start=start)
        assert_close(joined(warm), joined(expected), **CLOSE)
        assert not warm.point.requires_grad


def test_a_start_changes_no_gradient(case):
    f, inputs = case.function()
    warm, _ = case.function(start=case.minimize(case.tensors()))
    leaves = tracked(inputs)
    assert_close(*[torch.autograd.grad(g(*leaves).sum(), leaves) for g in (f, warm)])


def test_a_start_must_fit_the_batch(case):
    t = case.tensors()
    for now, before in ((t["p"], t["p"][:4]), (t["p"][:1], t["p"]), (t["p"][0], t["p"][:1])):
        with pytest.raises(ValueError, match=r"start.*batch axes|batch axes of start"):
            case.minimize(t | {"p": now}, start=case.minimize(t | {"p": before}))


def test_no_edit_is_missed(case):
    t = case.tensors()
    for name in ("Q", "E", "G", "hinged", "h", "upper", "price"):
        before = joined(case.minimize(t))
        t[name].data.mul_(1.25)
        after = joined(case.minimize(t))
        # Values for each point are never kept.
        fresh = {key: tensor.repeat(10, *[1] * tensor.ndim) for key, tensor in t.items()}
        assert_close(after, joined(case.minimize(fresh | {"p": t["p"]})), **CLOSE)
        assert not torch.equal(before, after)


def test_nor_is_an_edit_of_a_pattern(case):
    columns, p = torch.tensor([0]), -torch.ones(case.dim, dtype=torch.float64)
    C = dr.Polyhedron(dr.Sparse([0], columns, [2.0], (1, case.dim)), 1.0) & dr.Box(0, 1)
    for column in range(3):
        columns.data[0] = column
        assert dr.minimize(C, p, smoothing=case.smoothing).point.argmin() == column


def test_threads_change_no_bit(case):
    f, inputs = case._replace(batch=(41 if case.dim == LONG else 1001,)).function()

    def run(_=None):
        answers = f(*(leaves := tracked(inputs)))
        return answers, *torch.autograd.grad(answers.sum(), leaves)

    expected, before = run(), torch.get_num_threads()
    try:
        torch.set_num_threads(3)
        assert_close(run(), expected, atol=0, rtol=0)
    finally:
        torch.set_num_threads(before)
    with ThreadPoolExecutor(2) as pool:
        assert_close(list(pool.map(run, range(2))), [expected] * 2, atol=0, rtol=0)


def test_members_are_independent_of_their_batch(case):
    t = case.tensors()
    together = joined(case.minimize(t))
    alone = torch.stack([joined(case.minimize(t | {"p": p})) for p in t["p"]])
    assert_close(alone, together, **CLOSE)
    others = torch.cat([t["p"][:1], 1e8 * t["p"][1:5], torch.nan * t["p"][5:]])
    assert torch.equal(joined(case.minimize(t | {"p": others}, on_failure="nan"))[0], together[0])
