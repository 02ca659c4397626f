"""What a set states about itself reaches the algebra and the solver, through any nesting."""

import pytest
import torch
from torch.testing import assert_close

import drpinn_fast as dr
from drpinn_fast.sets import interface
from drpinn_fast.sets.constraints import Constraints
from drpinn_fast.sets.structure import Structure
from zoo import normal

X = normal(5, 2)
TERMS = {  # each with whether it jumps
    "band": (dr.Sign(X, 0.1), True),
    "band and ball": (dr.Sign(X, 0.1) + dr.Ball(0.1), True),
    "exact and box": (dr.Heaviside(X) + dr.Box(-1, 1), True),
    "cone": (dr.NormalCone(dr.Box(-9, 9), X), True),
    "box and ball": (dr.Box(-1, 1) + dr.Ball(0.1), False),
    "point": (dr.Singleton(X), False),
}
NESTINGS = {
    "bare": lambda C: C,
    "moved": lambda C: X - 2.0 * C,
    "product": lambda C: dr.Product(-C, dr.Box([0], [1])),
}


@pytest.mark.parametrize("nesting", NESTINGS)
@pytest.mark.parametrize("term", TERMS)
def test_a_set_jumps_just_when_its_control_form_has_switching_terms(term, nesting):
    C, jumps = NESTINGS[nesting](TERMS[term][0]), TERMS[term][1]
    like = normal(5, 3 if nesting == "product" else 2)
    assert interface.jumps(C) == jumps
    assert (interface.controlled(C, like, None)[1] is not None) == jumps


def test_the_control_form_rebuilds_the_set():
    B = normal(2, 3, seed=1)
    C = X - (B @ dr.Box(-1, 2) + 0.5 * dr.Sign(X, 0.1) + dr.Ball(0.1))
    parts = interface.controlled(C, X, None)[2]
    control = interface.nearest_control(parts, normal(5, 5, seed=2))
    value, switching, _ = interface.controlled(C, X, control)
    assert_close(value, X - control[:, :3] @ B.T - control[:, 3:])
    assert C.contains(value + switching.project(normal(5, 2, seed=3))).all()


def clashing(on_empty):
    """y <= -1 and y >= 1, which 0 breaks the least."""
    return dr.Polyhedron([[1.0], [-1.0]], [-1.0, -1.0], on_empty=on_empty)


@pytest.mark.parametrize(
    ("move", "nearest"),
    [
        (lambda C: 3 + C, 3.0),
        (lambda C: -C, 0.0),
        (lambda C: 1 - C / 4, 1.0),
        (lambda C: dr.Product(2 + C), 2.0),
        (lambda C: 2 * (1 + (C & dr.Box(-5, 5))), 2.0),
    ],
)
def test_a_moved_part_keeps_its_on_empty(move, nearest):
    x, box = torch.tensor([7.0]).double(), dr.Box(-9, 9)
    for metric in (None, [[2.0]]):
        assert (move(clashing("nan")) & box).project(x, metric).isnan().all()
        assert move(clashing("nan")).project(x, metric).isnan().all()
        y = (box & move(clashing("nearest"))).project(x, metric)
        assert y.item() == pytest.approx(nearest, abs=1e-7)
    with pytest.raises(ValueError, match="disagree on on_empty"):
        move(clashing("nan")) & move(clashing("nearest"))


class Orthant(dr.ConvexSet):
    """A new set that states its constraints, and touches no other file."""

    _structure = Structure(constrains=True)

    def _project(self, x):
        return x.clamp(min=0)

    def _constraints(self, like):
        zeros = like.new_zeros(like.shape[-1])
        return Constraints(lower=zeros, upper=zeros + torch.inf)


def test_a_new_set_has_intersections_metrics_and_normal_cones_from_its_constraints():
    assert (Orthant() & dr.Affine([[1, 1]], 1)).project([3.0, -1.0]).tolist() == [1, 0]
    y = (1 + Orthant()).project([0.0, 5.0], metric=[[2.0, 1.0], [1.0, 2.0]])
    assert y.tolist() == pytest.approx([1, 4.5])
    assert dr.NormalCone(-Orthant(), [0.0, -1.0]).project([2.0, 2.0]).tolist() == [2, 0]
