import csv

import pytest
import torch

import drpinn_fast as dr
from drpinn_fast.paper.control_study import padded_hexagon, random_system
from drpinn_fast.paper.page import page
from drpinn_fast.paper.scalability import SlsqpPolytope
from drpinn_fast.paper.setting import Study
from drpinn_fast.paper.tables import Pair, Table
from zoo import normal


def test_text_stays_text(tmp_path):
    table = Table("t", "<i>", [{"=name": "=1+1", "<b>": Pair("<script>", -0.5)}])
    table.write_csv(tmp_path / "t.csv")
    assert list(csv.reader((tmp_path / "t.csv").read_text().splitlines())) == [
        ["'=name", "<b> (paper)", "<b> (ours)"],
        ["'=1+1", "<script>", "-0.5"],
    ]
    text = page([Study("<u>", "<u>", [table])], {"<u>": "<u>"}, quick=True)
    assert not any(tag in text for tag in ("<script>", "<b>", "<i>", "<u>"))
    assert "Quick run" in text


@pytest.mark.parametrize(("dim", "extreme"), [(2, 12), (4, 23), (6, 32), (8, 32)])
def test_the_papers_extreme_point_counts(dim, extreme):
    assert len(dr.Polytope(random_system(dim)[1]).reduced().vertices) == extreme
    assert len(dr.Polytope(padded_hexagon(16 * dim)).reduced().vertices) == 6


def test_slsqp_agrees_with_the_native_projection():
    vertices, x = normal(9, 3), 2 * normal(20, 3, seed=1)
    answers = SlsqpPolytope(vertices).project(x), dr.Polytope(vertices).project(x)
    torch.testing.assert_close(*answers, atol=1e-5, rtol=0)
