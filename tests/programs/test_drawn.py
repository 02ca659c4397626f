"""Programmes that are built around their answers, in odd units and with every degeneracy."""

import numpy as np
import pytest

import drpinn_fast as dr
from known.drawn_programs import EXPECTED, KINDS, draw


def is_right(drawn, best):
    if drawn.kind in EXPECTED:
        return (best.status == EXPECTED[drawn.kind]).all()
    return (best.status == dr.Outcome.SOLVED).all() and drawn.errors(
        best.point.numpy()
    ).max() < 1e-8


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_gets_its_answer_or_its_certificate(kind):
    seeds = range(KINDS.index(kind), 600, len(KINDS))
    assert not [seed for seed in seeds if not is_right(drawn := draw(seed), drawn.minimize())]


@pytest.mark.parametrize("kind", KINDS[:4])
def test_a_start_changes_no_answer_even_if_it_is_another_points(kind):
    for seed in range(KINDS.index(kind), 240, len(KINDS)):
        drawn = draw(seed)
        best = drawn.minimize()
        other = best._replace(
            point=best.point.flip(0), multipliers=[m.flip(0) for m in best.multipliers]
        )
        assert is_right(drawn, drawn.minimize(start=best)), seed
        assert is_right(drawn, drawn.minimize(start=other)), seed


@pytest.mark.slow
def test_no_status_of_many_is_wrong():
    """A programme may be given up, and few are."""
    given_up = 0
    for seed in range(600, 6600):
        drawn = draw(seed)
        best = drawn.minimize()
        status, expected = best.status.numpy(), EXPECTED.get(drawn.kind, dr.Outcome.SOLVED)
        assert np.isin(status, [expected, dr.Outcome.INACCURATE]).all(), seed
        assert (drawn.errors(best.point.numpy())[status == dr.Outcome.SOLVED] < 1e-8).all(), seed
        given_up += (status == dr.Outcome.INACCURATE).sum()
    assert given_up < 30  # of 30,000
