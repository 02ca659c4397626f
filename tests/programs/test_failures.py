"""Programmes without an answer, and calls that are wrong."""

import math

import pytest
import torch
from torch import func
from torch.testing import assert_close

import drpinn_fast as dr
from drpinn_fast import Outcome
from known.banded import LONG, SHORT, Banded, joined, tracked
from zoo import definite, normal, positive

NAN, INF = math.nan, math.inf
# A tensor, what one of its entries becomes, and what follows.
SPOILED = [
    ("p", NAN, Outcome.INVALID, "p must be finite"),
    ("p", INF, Outcome.INVALID, "p must be finite"),
    ("Q", NAN, Outcome.INVALID, "Q must be finite"),
    ("Q", -5.0, Outcome.INVALID, "Q must be positive semidefinite"),
    ("G", INF, Outcome.INVALID, "matrices.*must be finite"),
    ("sprung", NAN, Outcome.INVALID, "matrices.*must be finite"),
    ("h", NAN, Outcome.INVALID, "limit.*NaN"),
    ("offset", NAN, Outcome.INVALID, "limit.*NaN"),
    ("e", INF, Outcome.INVALID, "limit.*infinite"),
    ("price", -1.0, Outcome.INVALID, "weight"),
    ("stiffness", NAN, Outcome.INVALID, "weight"),
    ("h", -99.0, Outcome.EMPTY, "empty"),
    ("offset", 99.0, Outcome.EMPTY, "empty"),
    ("lower", 9.0, Outcome.EMPTY, "empty"),
]
COUNT = len(SPOILED) + 3
CASES = [Banded(SHORT), Banded(SHORT, True, 0.05), Banded(LONG, True)]
each_case = pytest.mark.parametrize(
    "case", [case._replace(batch=(COUNT,), own=(COUNT,)) for case in CASES]
)


def spoiled(case, faults):
    t = case.tensors()
    for point, (name, number, *_) in enumerate(faults, 1):
        t[name][point].view(-1)[0] = number
    return t


@each_case
def test_each_point_has_its_status(case):
    best = case.minimize(spoiled(case, SPOILED), on_failure="nan")
    assert best.status.tolist() == [0, *[fault[2] for fault in SPOILED], 0, 0]
    is_solved = best.status == Outcome.SOLVED
    assert joined(best)[~is_solved].isnan().all()
    assert_close(joined(best)[is_solved], joined(case.minimize(case.tensors()))[is_solved])


@each_case
def test_an_error_names_the_cause_and_the_point(case):
    for fault in SPOILED:
        with pytest.raises(dr.InvalidSetError, match=fault[3] + ".*batch index 1"):
            case._replace(batch=(3,), own=(3,)).minimize(
                spoiled(case._replace(batch=(3,), own=(3,)), [fault])
            )


def derivatives(f, inputs, kept):
    """Of the `kept` rows, while each other row is sent a NaN from upstream."""
    everything = tuple(range(len(inputs)))

    def loss(*given):
        return f(*given).square().sum()

    def kept_loss(*given):
        return f(*given)[kept].square().sum()

    leaves, ones = tracked(inputs), tuple(map(torch.ones_like, inputs))
    first = torch.autograd.grad(kept_loss(*leaves), leaves, create_graph=True)
    return {
        "native": torch.autograd.grad(loss(*leaves), leaves),
        "func": func.grad(loss, everything)(*inputs),
        "second": torch.autograd.grad(first, leaves, ones),
        "forward": func.jvp(f, inputs, ones)[1][kept],
    }


@each_case
def test_a_failed_point_adds_nothing_to_any_gradient(case):
    t, kept = spoiled(case, SPOILED), torch.tensor([0, COUNT - 2, COUNT - 1])
    zeros = tuple(torch.zeros_like(tensor[0]) for tensor in t.values())

    def of(points):
        def answers(*shared):
            moved = {name: t[name][points] + s for name, s in zip(t, shared, strict=True)}
            return joined(case.minimize(moved, on_failure="nan"))

        return answers

    mixed, clean = derivatives(of(...), zeros, kept), derivatives(of(kept), zeros, ...)
    assert_close(mixed, clean, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("name", ["p", "A", "b", "shift", "factor", "total", "point", "offset"])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_nor_does_it_through_a_derived_part(name, is_sparse):
    t = {"p": normal(3, 3), "A": normal(3, 6, seed=1), "b": 3 + positive(3, 2)}
    t |= {"shift": normal(3, 3, seed=2) / 9, "factor": positive(3, 1), "total": positive(3, 1)}
    t |= {"point": normal(3, 1) / 9, "offset": normal(3, 2) / 9}
    t[name][1, 0] = NAN

    def best(points, shared, **options):
        p, A, b, shift, factor, total, point, offset = [
            tensor[points] + s for tensor, s in zip(t.values(), shared, strict=True)
        ]
        A = dr.Sparse([0, 0, 0, 1, 1, 1], [0, 1, 2] * 2, A, (2, 3))
        A = A if is_sparse else A.to_dense()
        rows = dr.Polyhedron(A, b) & dr.Preimage(dr.Box(-9, 9), A, offset)
        C = (shift + factor * rows) & (factor * dr.Product(dr.Simplex(total), point) + shift)
        return dr.minimize(C, p, definite(3), **options)

    def of(points):
        return lambda *shared: joined(best(points, shared, on_failure="nan"))

    zeros, kept = tuple(torch.zeros_like(tensor[0]) for tensor in t.values()), [0, 2]
    assert best(..., zeros, on_failure="nan").status.tolist() == [0, Outcome.INVALID, 0]
    assert of(...)(*zeros)[1].isnan().all()
    assert_close(derivatives(of(...), zeros, kept), derivatives(of(kept), zeros, ...))
    with pytest.raises(dr.InvalidSetError, match="batch index 1"):
        best(..., zeros)


def test_a_failed_point_has_no_normal_even_without_rows():
    C = (1 + dr.Polyhedron(normal(0, 2), 1.0)) & dr.Box(0, INF)
    best = dr.minimize(C, [[1.0, 1.0], [1.0, -1.0]], on_failure="nan")
    assert best.status.tolist() == [Outcome.SOLVED, Outcome.UNBOUNDED]
    assert joined(best).isnan().sum(-1).tolist() == [0, 7]


def test_an_index_has_all_the_batch_axes():
    p = torch.ones(2, 3, 2)
    p[1, 2, 0] = -1
    with pytest.raises(ValueError, match="unbounded") as caught:
        dr.minimize(dr.Box(0, INF), p)
    assert caught.value.index == (1, 2)


def test_limits_that_clash_only_by_their_rounding_are_met():
    tenth, third = torch.tensor([0.1]), torch.tensor([0.3])
    rows = dr.Preimage(dr.Box(third, third), [[1.0, 1.0]], tenth)
    best = dr.minimize(rows & dr.Box(0.0, 0.1), [1.0, 2.0])
    assert_close(best.point.tolist(), [0.1, 0.1], atol=1e-7, rtol=0)


BOX, P, EYE = dr.Box(0, 1), torch.ones(4, 3), torch.eye(3)
ROWS, HUGE = dr.Polyhedron(torch.ones(2, 3), 1.0), torch.ones(1, 1)


def softly(*given):
    return dr.minimize(BOX, P, soft=dr.Soft(*given))


WRONG = {
    "C must be a ConvexSet": lambda: dr.minimize(P, BOX),
    "cannot take this Ball": lambda: dr.minimize(BOX & dr.Ball(1.0), P),
    "cannot take this Polytope": lambda: dr.minimize(dr.Polytope(EYE), P),
    r"p must have shape \(\.\.\., d\)": lambda: dr.minimize(BOX, 1.0),
    r"p must have shape \(\.\.\., 3\)": lambda: dr.minimize(ROWS, P[:, :1]),
    r"p must have shape \(\.\.\., 1\)": lambda: dr.minimize(dr.Box([0.0], [1.0]), P),
    "p must have a floating": lambda: dr.minimize(BOX, P.long()),
    r"Q must have shape \(\.\.\., 3, 3\)": lambda: dr.minimize(BOX, P, P[0]),
    r"Q must have shape .*got \(\)": lambda: dr.minimize(BOX, P, 1.0),
    r"Q must have shape .*got \(2, 2\)": lambda: dr.minimize(BOX, P, dr.Sparse([], [], [], (2, 2))),
    "Q must hold real": lambda: dr.minimize(BOX, P, EYE.cfloat()),
    "Q must be positive semidefinite": lambda: dr.minimize(BOX, P, 1 - EYE),
    "batch axes of Q": lambda: dr.minimize(BOX, P, EYE.expand(5, 3, 3)),
    "batch axes of b": lambda: dr.minimize(dr.Polyhedron(EYE, torch.ones(5, 3)), P),
    "batch axes of E": lambda: dr.minimize(dr.Affine(torch.ones(5, 1, 3), 1.0), P),
    "batch axes of upper": lambda: dr.minimize(ROWS & dr.Box(0, torch.ones(5, 3)), P),
    "batch axes of offset": lambda: dr.minimize(dr.Preimage(dr.Box(0, P), EYE, P[:2]), P),
    "batch axes of weight": lambda: softly(ROWS, torch.ones(5, 1)),
    r"weight must be a number, or have shape .*2\)": lambda: softly(ROWS, torch.ones(4)),
    "power must be 1 or 2": lambda: softly(ROWS, 1.0, 3),
    "Soft takes rows or a box": lambda: softly(dr.Ball(1.0), 1.0),
    "soft must hold dr.Soft": lambda: dr.minimize(BOX, P, soft=[ROWS]),
    "soft must hold dr.Soft objects, got Poly": lambda: dr.minimize(BOX, P, soft=ROWS),
    "on_failure must be": lambda: dr.minimize(BOX, P, on_failure="nearest"),
    "on_empty='nearest'": lambda: dr.minimize(dr.Polyhedron(EYE, 1.0, "nearest") & BOX, P),
    "smoothing must be.*-1": lambda: dr.minimize(BOX, P, smoothing=-1),
    "smoothing must be.*nan": lambda: dr.minimize(BOX, P, smoothing=NAN),
    "smoothing must be.*None": lambda: dr.minimize(BOX, P, smoothing=None),
    "smoothing must be.*tensor": lambda: dr.minimize(BOX, P, smoothing=torch.tensor(0.1)),
    "start must be a result of": lambda: dr.minimize(BOX, P, start=P),
    "start must be a result for": lambda: dr.minimize(BOX & ROWS, P, start=dr.minimize(BOX, P)),
    "same parts and sizes": lambda: dr.minimize(BOX, P, start=dr.minimize(BOX, P[:, :2])),
    "rows must hold integers": lambda: dr.Sparse([0.5], [0], [1.0], (1, 1)),
    "rows must be at least 0": lambda: dr.Sparse([-1], [0], [1.0], (1, 1)),
    "columns must be .* under 2": lambda: dr.Sparse([0], [2], [1.0], (3, 2)),
    r"\(1,\), \(1,\) and \(2,\)": lambda: dr.Sparse([0], [0], [1.0, 2.0], (1, 1)),
    r"\(\), \(\) and \(\)": lambda: dr.Sparse(0, 0, 1.0, (1, 1)),
    r"shape must be.*\(1, 1, 1\)": lambda: dr.Sparse([0], [0], [1.0], (1, 1, 1)),
    "shape must be.*got 1": lambda: dr.Sparse([0], [0], [1.0], 1),
    "shape must be.*1.5": lambda: dr.Sparse([0], [0], [1.0], (1.5, 1)),
    "shape must be.*at most": lambda: dr.Sparse([0], [0], [1.0], (10**12, 1)),
    "variables.*the limit is": lambda: dr.minimize(BOX, HUGE.expand(1, 10**9)),
    "Q has .* entries; the limit": lambda: dr.minimize(
        BOX, HUGE.expand(1, 10**6), HUGE.expand(10**6, 10**6)
    ),
    "Preimage takes a Box": lambda: dr.Preimage(dr.Ball(1.0), EYE),
    "M must have shape": lambda: dr.Preimage(BOX, P[0]),
    "offset must have shape": lambda: dr.Preimage(BOX, EYE, [1.0]),
    "M must have 1 rows": lambda: dr.Preimage(dr.Box([0.0], [1.0]), EYE),
}


@pytest.mark.parametrize("words", WRONG)
def test_a_wrong_call_names_its_argument(words):
    with pytest.raises((TypeError, ValueError), match=words):
        WRONG[words]()


def test_a_pattern_that_was_edited_is_checked_again():
    A = dr.Sparse([0], [0], [1.0], (1, 3))
    A.columns[0] = 3
    with pytest.raises(ValueError, match="outside its shape"):
        dr.minimize(dr.Polyhedron(A, 1.0) & BOX, P)
