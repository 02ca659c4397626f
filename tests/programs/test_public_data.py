"""Runs where MAROS_MESZAROS and PGLIB_GRIDS name the folders of those files."""

import pytest

import drpinn_fast as dr
from known import grids, workloads

PUBLISHED_COSTS = {118: 9.3101e4, 1354: 1.2182e6, 2869: 2.3864e6}


@pytest.mark.parametrize("file", workloads.maros_files(), ids=lambda file: file.stem)
def test_maros_and_meszaros(file):
    layer = workloads.maros(file)
    best = layer.minimize()
    assert best.status == dr.Outcome.SOLVED
    assert max(layer.residuals(best)) < 1e-6


@pytest.mark.parametrize("angles", [True, False])
@pytest.mark.parametrize("buses", PUBLISHED_COSTS)
def test_a_networks_least_cost_is_the_published_one(buses, angles):
    if (grid := grids.public_grids().get(buses)) is None:
        pytest.skip("PGLIB_GRIDS is not set")
    cost = grids.dispatch(grid, 1, angles=angles, lightest=1).minimize().value + grid.constant.sum()
    assert float(f"{cost.item():.4e}") == PUBLISHED_COSTS[buses]
