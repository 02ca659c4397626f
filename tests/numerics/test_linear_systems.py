"""The banded and bordered solves, against dense solves of the same equations."""

import pytest
import torch
from torch.testing import assert_close

from drpinn_fast.numerics.banded import Banded, recurrence
from drpinn_fast.numerics.bordered import Bordered, Curvature
from drpinn_fast.numerics.dense import cholesky
from drpinn_fast.numerics.least_squares import BlockLeastSquares, Blocks
from zoo import normal

COUNT = 14
not_finite = pytest.mark.parametrize("spoilt", [torch.nan, torch.inf, -torch.inf])
each_shape = pytest.mark.parametrize(
    ("lower", "upper", "is_symmetric"), [(3, 0, True), (1, 1, False), (2, 3, False), (3, 0, False)]
)


def band_matrix(lower, upper, is_symmetric):
    """A general one has a small diagonal, so that it needs pivoting."""
    matrix = normal(COUNT, COUNT).triu(-lower).tril(upper)
    matrix += (0 if upper else 5) * torch.eye(COUNT)
    return matrix + matrix.T if is_symmetric else matrix


def banded(matrix, lower, upper, is_symmetric):
    padded = torch.nn.functional.pad(matrix, (0, 0, upper, lower))
    system = Banded(upper, is_symmetric=is_symmetric)
    system.update(torch.stack([padded[j : j + upper + lower + 1, j] for j in range(COUNT)]))
    return system


@each_shape
def test_banded_equations(lower, upper, is_symmetric):
    matrix, sides = band_matrix(lower, upper, is_symmetric), normal(COUNT, 3, seed=1)
    system = banded(matrix, lower, upper, is_symmetric)
    for damping in (normal(COUNT, seed=2).abs(), torch.zeros(COUNT)):
        assert system.factor(damping)
        damped = matrix + damping.diag()
        assert_close(damped @ system.solve(sides), sides, atol=1e-11, rtol=0)
        assert_close(damped.T @ system.solve(sides, transposed=True), sides, atol=1e-11, rtol=0)


@each_shape
def test_a_singular_band_is_refused(lower, upper, is_symmetric):
    matrix = band_matrix(lower, upper, is_symmetric)
    matrix[6] = matrix[:, 6] = 0
    assert not banded(matrix, lower, upper, is_symmetric).factor()


@each_shape
@not_finite
def test_a_band_that_is_not_finite_is_refused(lower, upper, is_symmetric, spoilt):
    matrix = band_matrix(lower, upper, is_symmetric)
    for place in matrix.tril(upper).nonzero().tolist():
        changed = matrix.index_put(tuple(torch.tensor(place)), matrix.new_tensor(spoilt))
        assert not banded(changed, lower, upper, is_symmetric).factor(), place


@pytest.mark.parametrize(("steps", "dim"), [(1, 1), (1, 4), (9, 1), (9, 3)])
def test_a_recurrence(steps, dim):
    transfers, sides = normal(steps, dim, dim), normal(steps, dim, seed=1)
    states = [torch.zeros(dim).double()]
    for transfer, side in zip(transfers, sides, strict=True):
        states.append(transfer @ states[-1] + side)
    assert_close(recurrence(transfers).solve(sides.view(-1, 1))[:, 0], torch.cat(states[1:]))


def test_a_nan_in_a_recurrence_spoils_no_earlier_step():
    transfers, sides = normal(6, 2, 2), normal(12, 1, seed=1)
    clean = recurrence(transfers).solve(sides)
    transfers[4] = torch.nan
    found = recurrence(transfers).solve(sides)
    assert torch.equal(found[:8], clean[:8]) and found[8:].isnan().all()


@not_finite
def test_a_dense_matrix_must_be_finite_and_definite(spoilt):
    matrices = torch.tensor([[[4.0, 2], [2, 2]], [[1, 2], [2, 1]]])
    assert cholesky(matrices[0]).tolist() == [[2, 0], [1, 1]]
    assert cholesky(matrices, 0.9) is None and cholesky(matrices, 1.1) is not None
    for place in ((0, 0), (1, 0), (1, 1)):
        changed = matrices[0].clone()
        changed[place] = spoilt
        assert cholesky(changed) is None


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
    system = BlockLeastSquares(offsets, ridge)
    system.update(parts, dampers)
    assert system.factor()
    found = system.solve(sides)
    assert_close(found, torch.linalg.lstsq(rows, wanted).solution, atol=1e-11, rtol=0)


def test_an_unknown_that_no_row_touches_stays_zero():
    slopes, side = normal(1, 3, 2), normal(1, 3, 1, seed=1)
    system = BlockLeastSquares(torch.arange(2), torch.zeros(4).double())
    system.update([Blocks(slopes, torch.tensor([1]))])
    assert system.factor()
    found = system.solve([side])
    assert_close(found[1:3], torch.linalg.lstsq(slopes[0], side[0]).solution)
    assert not found[[0, 3]].any()


def test_dependent_columns_are_solved_and_a_nan_is_refused():
    slopes, side = normal(1, 5, 1).repeat(1, 1, 3), normal(1, 5, 1, seed=1)
    system = BlockLeastSquares(torch.arange(3), torch.zeros(3).double())
    system.update([Blocks(slopes, torch.tensor([0]))])
    assert system.factor()
    nearest = slopes[0] @ slopes[0].pinverse() @ side[0]
    assert_close(slopes[0] @ system.solve([side]), nearest)
    slopes[0, 2, 1] = torch.nan
    system.update([Blocks(slopes, torch.tensor([0]))])
    assert not system.factor()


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
    system, matrix = Bordered(COUNT), dense_hessian(parts, shared) + damping.diag()
    system.update(parts, is_held)
    assert system.factor(damping)
    expected = torch.zeros_like(side)
    expected[~is_held] = torch.linalg.solve(matrix[~is_held][:, ~is_held], side[~is_held])
    assert_close(system.solve(side), expected, atol=1e-10, rtol=0)
    if not held:
        assert_close(system.complement, matrix.inverse()[COUNT:, COUNT:].inverse())


@pytest.mark.parametrize("entry", [0, 3], ids=["on the line", "in the border"])
def test_a_bordered_matrix_factors_once_damping_makes_it_definite(entry):
    parts, none = [sites(1), sites(1, seed=2)], torch.zeros(COUNT + 1, dtype=torch.bool)
    parts[0].hessian[2, entry, entry] -= 500
    lowest = torch.linalg.eigvalsh(dense_hessian(parts, 1))[0]
    system = Bordered(COUNT)
    system.update(parts, none)
    assert not system.factor(-0.99 * lowest.expand(COUNT + 1))
    assert system.factor(-1.01 * lowest.expand(COUNT + 1))


@not_finite
@pytest.mark.parametrize(("shared", "place"), [(0, (1, 1)), (1, (0, 3)), (1, (3, 3))], ids=str)
def test_a_hessian_that_is_not_finite_is_refused(shared, place, spoilt):
    part, system = sites(shared), Bordered(COUNT)
    part.hessian[2][place] = part.hessian[2][place[::-1]] = spoilt
    system.update([part], torch.zeros(COUNT + shared, dtype=torch.bool))
    assert not system.factor(torch.full((COUNT + shared,), 1e6).double())
