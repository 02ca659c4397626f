"""The banded and bordered solves, against dense solves of the same equations."""

import pytest
import torch
from torch.testing import assert_close

from drpinn_fast.optimizers.banded import Banded, Blocks
from drpinn_fast.optimizers.bordered import Bordered, Curvature
from zoo import normal

COUNT = 14


def dense_rows(blocks, offsets):
    rows = torch.zeros(*blocks.slopes.shape[:2], COUNT, dtype=torch.float64)
    for block, first in enumerate(blocks.firsts):
        rows[block][:, first + offsets] = blocks.slopes[block]
    return rows.flatten(0, 1)


@pytest.mark.parametrize("offsets", [[0, 1, 2], [0, 1, 4, 5], [0, 3, 1, 4]], ids=str)
def test_banded_least_squares(offsets):
    offsets = torch.tensor(offsets)
    firsts = torch.arange(COUNT - offsets.max())
    parts = [
        Blocks(normal(len(firsts), 3, len(offsets)), firsts),
        Blocks(normal(2, 1, len(offsets), seed=1), torch.tensor([4, 4])),
    ]
    dampers = [Blocks(normal(1, 2, len(offsets), seed=2), torch.tensor([1]))]
    sides = [normal(*part.slopes.shape[:2], 2, seed=3) for part in parts]
    ridge = normal(COUNT, seed=4).relu() / 10
    rows = torch.cat([dense_rows(part, offsets) for part in parts + dampers])
    rows = torch.cat([rows, (ridge * rows.square().sum(0).median()).sqrt().diag()])
    wanted = torch.cat([*[side.flatten(0, 1) for side in sides], torch.zeros(2 + COUNT, 2)])
    found = Banded(parts, offsets, ridge, dampers).solve(sides)
    assert_close(found, torch.linalg.lstsq(rows, wanted).solution, atol=1e-11, rtol=0)


def test_an_unknown_that_no_row_touches_stays_zero():
    slopes, side = normal(1, 3, 2), normal(1, 3, 1, seed=1)
    system = Banded([Blocks(slopes, torch.tensor([1]))], torch.arange(2), torch.zeros(4).double())
    found = system.solve([side])
    assert_close(found[1:3], torch.linalg.lstsq(slopes[0], side[0]).solution)
    assert not found[[0, 3]].any()


def sites(shared, seed=0):
    """Each has 3 readings of 5 unknowns along the line."""
    firsts = torch.tensor([0, 3, 3, 6, 9, 9])
    roots = normal(len(firsts), 3 + shared, 3 + shared, seed=seed)
    return Curvature(roots @ roots.mT, normal(len(firsts), 3, 5, seed=seed + 1), firsts)


def dense_hessian(parts, shared):
    total = torch.zeros(COUNT + shared, COUNT + shared, dtype=torch.float64)
    for part in parts:
        for hessian, reading, first in zip(*part, strict=True):
            line = torch.nn.functional.pad(reading, (first, COUNT - 5 - first))
            chain = torch.block_diag(line, torch.eye(shared))
            total += chain.T @ hessian @ chain
    return total


@pytest.mark.parametrize(
    ("shared", "held"), [(0, []), (0, [0, 7]), (2, []), (2, [3, 13]), (2, [1, 14])], ids=str
)
def test_bordered_equations(shared, held):
    parts, size = [sites(shared), sites(shared, seed=2)], COUNT + shared
    damping, side = normal(size, seed=4).abs() / 10, normal(size, seed=5)
    is_held = torch.isin(torch.arange(size), torch.tensor(held))
    system, matrix = Bordered(parts, COUNT), dense_hessian(parts, shared) + damping.diag()
    assert system.factor(damping, is_held)
    expected = torch.zeros_like(side)
    expected[~is_held] = torch.linalg.solve(matrix[~is_held][:, ~is_held], side[~is_held])
    assert_close(system.solve(side), expected, atol=1e-10, rtol=0)
    if not held:
        assert_close(system.reduced, matrix.inverse()[COUNT:, COUNT:].inverse())


@pytest.mark.parametrize("entry", [0, 3], ids=["on the line", "in the border"])
def test_a_bordered_matrix_factors_once_damping_makes_it_definite(entry):
    parts, none = [sites(1), sites(1, seed=2)], torch.zeros(COUNT + 1, dtype=torch.bool)
    parts[0].hessian[2, entry, entry] -= 500
    lowest = torch.linalg.eigvalsh(dense_hessian(parts, 1))[0]
    system = Bordered(parts, COUNT)
    assert not system.factor(-0.99 * lowest.expand(COUNT + 1), none)
    assert system.factor(-1.01 * lowest.expand(COUNT + 1), none)
