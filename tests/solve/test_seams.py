"""A new kind of problem and a new method need no more than docs/architecture.md says."""

import math

import pytest
import torch
from torch import nn

import drpinn_fast as dr
from drpinn_fast.checks.report import Diagnostics
from drpinn_fast.methods.interface import Method, Settings, Trainer
from drpinn_fast.models.trial import Trial
from drpinn_fast.problems import SpatialProblem
from drpinn_fast.problems.calling import locating
from drpinn_fast.problems.scales import Scales
from drpinn_fast.solve.selection import METHODS
from released_work import decay


class CoolingRod(SpatialProblem):
    """u_t - u_xx = -loss u on [0, π], from sin x."""

    def __init__(self, loss):
        self.loss = loss
        super().__init__(torch.sin, dr.Box(0, math.pi), 0.5, dr.Diffusion(1.0))

    def admissible(self, points, u):
        return dr.Singleton(-self.loss * u)

    def locating(self, points, u):
        return locating("the loss", point=points, u=u)

    def scales(self, dtype, unaided):
        return Scales(0.0, self.horizon, self.horizon, self.horizon / 20, [1.0])

    def plain_data(self):
        return {"kind": "CoolingRod", "loss": self.loss}


@pytest.mark.parametrize(
    "recipe",
    [None, dr.Recipe(dr.MLP(6, 1), optimizer=dr.LevenbergMarquardt, steps=15)],
    ids=["splines", "network"],
)
def test_a_new_kind_of_problem_is_one_class(recipe, tmp_path):
    dr.solve(CoolingRod(2.0), recipe).save(tmp_path / "rod")
    solution = dr.load(tmp_path / "rod", CoolingRod(2.0))
    assert solution.report.converged
    assert solution(0.5, [1.0]).item() == pytest.approx(math.exp(-1.5) * math.sin(1), abs=1e-3)
    assert solution.plot(tmp_path / "rod.png").axes
    with pytest.raises(ValueError, match="its loss is 2"):
        dr.load(tmp_path / "rod", CoolingRod(3.0))


class Series(Trial):
    """A power series in time, for a scalar state."""

    tag = "Series"

    @classmethod
    def restored(cls, problem, weights, scales, dtype):
        network = nn.Module()
        network.register_buffer("terms", weights["terms"])
        return cls(problem, network, scales, dtype)

    def __call__(self, t):
        terms = self.network.terms
        return t ** torch.arange(len(terms)) @ terms

    def state_and_rate(self, t):
        return torch.func.jvp(self, (t,), (torch.ones_like(t),))


class Picard(Trainer):
    """x ← x0 + ∫ rhs(t, x), with the right-hand side fitted by a polynomial."""

    done = False

    def __init__(self, problem, settings, scales, generator):
        self.problem, self.scales, self.terms = problem, scales, problem.x0[None]

    def advance(self, step, planned, generator):
        t, powers = self.problem.spread_points(40), torch.arange(8)
        before = self.trials()[0](t)
        rates = self.problem.admissible(t, before).project(0 * before)
        fitted = torch.linalg.lstsq(t**powers, rates, driver="gels").solution
        self.terms = torch.cat([self.terms[:1], fitted / (powers[:, None] + 1)])
        change = (self.trials()[0](t) - before).abs().max().item()
        self.done = change < 1e-9
        return change

    def trials(self):
        return [Series.restored(self.problem, self.state_dict(), self.scales, torch.float64)]

    def diagnostics(self):
        return Diagnostics()

    def state_dict(self):
        return {"terms": self.terms}

    def load_state_dict(self, state):
        self.terms = state["terms"]


@pytest.fixture
def picard():
    def settings_for(problem, chosen):
        return Settings.of(problem, chosen, steps=50, tolerance=1e-5)

    METHODS.insert(0, Method(settings_for, Picard, Series))
    yield
    del METHODS[0]


def test_a_new_method_is_one_line_in_the_list(picard, tmp_path):
    assert not dr.solve(decay(), steps=3, checkpoint=tmp_path / "run").report.converged
    dr.solve(decay(), checkpoint=tmp_path / "run").save(tmp_path / "solution")
    solution = dr.load(tmp_path / "solution", decay())
    assert solution.report.converged
    # Picard's nth iterate adds the nth term of the exponential's series.
    assert solution.history[:4] == pytest.approx([1, 1 / 2, 1 / 6, 1 / 24], rel=0.1)
    assert solution(1.0).item() == pytest.approx(math.exp(-1), abs=1e-7)
