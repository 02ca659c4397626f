"""Newton's method, the line search, the damping rule and the step controller, on known answers."""

import math

import pytest
import torch

from drpinn_fast.numerics.damping import DampingRule
from drpinn_fast.numerics.line_search import Backtracking
from drpinn_fast.numerics.newton import Iterate, Newton
from drpinn_fast.numerics.step_control import StepController, split


def vector(*entries):
    return torch.tensor(entries, dtype=torch.float64)


class RootOfTwo:
    """x² = 2, with a slope that stays until it is renewed."""

    def __init__(self, start):
        self.slope, self.visited, self.renewals = 2 * start, [], 0
        self.start = self.evaluate(vector(start))

    def evaluate(self, x):
        self.visited.append(x.item())
        return Iterate(x, abs(x.item() ** 2 - 2), x**2 - 2)

    def renew(self, x):
        self.slope, self.renewals = 2 * x, self.renewals + 1

    def chord(self, residual):
        return residual / self.slope

    def tangent(self, residual):
        return residual / (2 * self.visited[-1])


def test_newtons_method_gives_herons_fractions():
    root = RootOfTwo(1.0)
    found = Newton(1e-9, 20).solve(root.start, root.evaluate, root.tangent)
    assert root.visited == pytest.approx([1, 3 / 2, 17 / 12, 577 / 408, 665857 / 470832], abs=1e-15)
    assert found.x.item() == root.visited[-1] and found.error < 1e-9


def test_the_steps_run_out_and_the_last_is_not_evaluated_if_it_is_known():
    root = RootOfTwo(1.0)
    assert Newton(0, 2).solve(root.start, root.evaluate, root.tangent).error == pytest.approx(
        1 / 144
    )
    root = RootOfTwo(1.0)
    found = Newton(0, 20).solve(
        root.start, root.evaluate, root.tangent, is_last=lambda _, __, step: step.abs() < 1e-2
    )
    assert (found.x.item(), found.error, len(root.visited)) == (pytest.approx(577 / 408), 0, 3)


def test_a_slow_chord_ends_or_is_renewed():
    newton, root = Newton(1e-12, 50, contraction=0.1), RootOfTwo(4.0)
    assert newton.solve(root.start, root.evaluate, root.chord).x.item() == 4 - 14 / 8
    found = newton.solve(root.start, root.evaluate, root.chord, renew=root.renew)
    assert found.x.item() == pytest.approx(math.sqrt(2), abs=1e-12)
    assert 0 < root.renewals < len(root.visited) / 2


@pytest.mark.parametrize("step", [None, vector(math.nan), vector(5.0)], ids=str)
def test_a_step_that_fails_leaves_the_last_iterate(step):
    def logarithm(x):
        assert x.isfinite()
        return Iterate(x, x.log().abs().item(), None)

    assert Newton(1e-9, 9).solve(logarithm(vector(3.0)), logarithm, lambda _: step).x.item() == 3


def parabola(x):
    return Iterate(x, x.square().sum().item(), None)


@pytest.mark.parametrize(
    ("search", "share"),
    [
        (Backtracking(9), 1 / 4),  # the loss is as low up to 1/3
        (Backtracking(9, gain=9), 1 / 16),  # (1 - 6α)² <= 1 - 9α up to 1/12
        (Backtracking(9, shrink=0.1, first=0.5), 0.05),
        (Backtracking(2), 0),
    ],
)
def test_backtracking_takes_the_first_share_that_gains_enough(search, share):
    found, reached = search.run(vector(1.0), 1.0, vector(-6.0), parabola)
    assert found == share
    assert reached.x.item() == 1 - 6 * share if share else reached is None


def test_backtracking_keeps_within_bounds_and_takes_no_infinite_loss():
    bounds = vector(0.5, -9), vector(9, 9)
    reached = Backtracking(1).run(vector(1, 1), 2.0, vector(-9, -1), parabola, bounds)[1]
    assert reached.x.tolist() == [0.5, 0]

    def barrier(x):
        return Iterate(x, -x.relu().log().item(), None)

    assert Backtracking(9).run(vector(1.0), math.inf, vector(-3.0), barrier)[0] == 1 / 4


def test_a_second_order_correction_follows_a_curved_valley():
    def valley(point):
        height = point[1] - point[0] ** 2
        return Iterate(point, (1e4 * height**2 - point[0]).item(), height)

    arguments = vector(0, 0), 0.0, vector(1, 0), valley
    assert Backtracking(9).run(*arguments)[0] == 1 / 32
    share, reached = Backtracking(9).run(*arguments, correct=lambda _, height: vector(0, -height))
    assert (share, reached.x.tolist()) == (1, [1, 1])


def test_damping_stays_within_its_limits():
    rule = DampingRule(down=4, up=10, least=0.5, most=300)
    assert [rule.lowered(8), rule.lowered(1)] == [2, 0.5]
    assert [rule.raised(0), rule.raised(2), rule.raised(2, 3), rule.raised(50)] == [5, 20, 6, 300]


def test_damping_rises_until_it_succeeds_or_cannot():
    rule, tried = DampingRule(down=4, up=10, least=0.5, most=300), []
    assert rule.search(1, lambda damping: damping > 20) == (100, True)
    assert rule.search(1, lambda damping: damping > 20, tries=2) == (100, False)
    assert rule.search(1, tried.append) == (300, False)
    assert tried == [1, 10, 100, 300]


def test_the_controller_finds_the_step_that_meets_a_tolerance():
    """Euler's method on x' = x errs by e^h - 1 - h in a step."""
    controller, step = StepController(order=2, least=0.1, most=2, safety=1), 1.0
    for _ in range(8):
        step *= controller.factor((math.expm1(step) - step) / 1e-6)
    assert math.expm1(step) - step == pytest.approx(1e-6, rel=1e-6)
    assert [controller.factor(excess) for excess in (0, math.inf, math.nan)] == [2, 0.1, 0.1]


def test_steps_are_split_until_each_piece_would_pass():
    counts = StepController(3, least=1 / 5, safety=1).pieces(vector(0, 1, 1.1, 7.9, 8.1, math.inf))
    assert counts.tolist() == [1, 1, 2, 2, 3, 5]
    assert split(vector(0, 1, 4, 5), torch.tensor([2, 3, 1])).tolist() == [0, 0.5, 1, 2, 3, 4, 5]
