"""Recipes are told apart, and the caller's torch settings change nothing."""

import functools
import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import drpinn_fast as dr
from drpinn_fast.solve.recipe import fields_of
from drpinn_fast.solve.run import Run
from drpinn_fast.storage.description import Edition
from released_work import decay, sticking


def scaled_by(factor):
    return lambda step, steps: factor**step


PAIRS = {
    "optimizer": [functools.partial(dr.SOAP, refresh=n) for n in (5, 50)],
    "optimizer ": [lambda p: torch.optim.Adam(p), lambda p: torch.optim.Adam(p, amsgrad=True)],
    "sampler": [dr.Stratified(np.int64(n)) for n in (16, 200)],
    "sampler ": [dr.Points([0.25, 0.75]), dr.Points([0.5, 0.5])],
    "schedule": [scaled_by(0.9), scaled_by(0.99)],
    "schedule ": [lambda step, steps: 1.0, lambda step, steps: 1 - step / steps],
    "network": [lambda i, o: torch.nn.Linear(i, o), lambda i, o: torch.nn.Linear(i, o, False)],
}


@pytest.mark.parametrize("name", PAIRS)
def test_a_changed_recipe_does_not_resume(name, tmp_path):
    first, second = (dr.Recipe(**{name.strip(): value}) for value in PAIRS[name])
    for steps in (1, 2):
        dr.solve(decay(), first, steps=steps, checkpoint=tmp_path / "file")
    with pytest.raises(ValueError, match=f"another {name.strip()}"):
        dr.solve(decay(), second, checkpoint=tmp_path / "file")


@pytest.mark.slow
def test_a_sweep_over_numpy_numbers_in_another_default_dtype(tmp_path):
    problem = dr.DifferentialInclusion(lambda t, x: torch.tensor([0.1]) - x, [1], 1)
    torch.set_default_dtype(torch.float64)
    try:
        for width in np.arange(6, 8):
            (run,) = dr.sweep(problem, dr.Recipe(dr.MLP(width, 1), steps=3), out=tmp_path)
            assert run.solution._pieces.trials[0].network.sizes[1] == width
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize(
    "setting",
    [lambda: torch.autocast("cpu"), lambda: torch.device("meta"), torch.inference_mode],
    ids=["autocast", "device", "inference"],
)
def test_the_callers_torch_settings(setting, tmp_path):
    problem, recipe = decay(), dr.Recipe(dtype=torch.float32)
    t, plain = torch.linspace(0, 1, 9), dr.solve(problem, recipe)
    with setting():
        dr.solve(decay(), recipe).save(tmp_path / "file")
        solution = dr.load(tmp_path / "file", problem)
        found = solution(t), solution.velocity(t), dr.time_step(problem).states
    assert_close(found, (plain(t), plain.velocity(t), dr.time_step(problem).states), atol=0, rtol=0)


def test_vmap_and_grad():
    solution, t = dr.solve(sticking()), torch.tensor([0.5, 3.0], dtype=torch.float64)
    slopes = torch.vmap(torch.func.grad(lambda t: solution(t).sum()))
    assert slopes(t).tolist() == pytest.approx([-0.5, 0], abs=1e-4)
    assert_close(torch.vmap(solution.velocity)(t)[:, 0], solution.velocity(t))
    with pytest.raises(ValueError, match="t must lie"):
        slopes(t + 2)
    rod = dr.ParabolicInclusion(lambda t, x, u: 0.0, lambda x: (math.pi * x).sin(), dr.Box(0, 1), 1)
    field = dr.solve(rod, steps=0)
    across = torch.vmap(torch.func.grad(lambda x: field(0.0, x).sum()))(t[:, None] / 4)
    assert_close(across[:, 0], math.pi * (math.pi * t / 4).cos())


@pytest.mark.filterwarnings("error::FutureWarning")
def test_nadam_resumes_exactly(tmp_path):
    recipe = dr.Recipe(optimizer=torch.optim.NAdam, steps=12)
    dr.solve(decay(), recipe, steps=5, checkpoint=tmp_path / "file")
    resumed = dr.solve(decay(), recipe, checkpoint=tmp_path / "file")
    assert resumed.history == dr.solve(decay(), recipe).history


def test_defaults_follow_the_choices():
    def settings(problem, **given):
        return Edition().describe(fields_of(Run(problem, dr.Recipe(**given), 0).settings))

    assert settings(dr.examples.relay(), optimizer=dr.SOAP) == settings(dr.examples.relay())
    assert settings(decay(), windows=False) | {"goal": 0} == settings(decay(), goal=0)


class Damped(dr.Ansatz):
    def blend(self, problem, scales, rescale, dtype):
        return dr.TrialForm(lambda t: problem.x0 / (1 + t), lambda t: t)


def test_an_own_ansatz():
    solution = dr.solve(decay(), dr.Recipe(ansatz=Damped()))
    assert solution.report.converged
    assert solution(1).item() == pytest.approx(math.exp(-1), abs=1e-5)


def _fit():
    seen = dr.Observations([0.2, 0.6, 1.0], [0.7, 0.3, 0.1])
    unknowns = {"k": dr.Unknown(1.0)}
    return dr.DifferentialInclusion(
        lambda t, x, k: -k * x, [1.0], 1.0, unknowns=unknowns, observations=seen
    ), None


def _control():
    cost = dr.Cost(lambda t, x, v: x**2 + v**2)
    return dr.DifferentialInclusion(
        lambda t, x: dr.Box(-5, 5) - x, [1.0], 1.0, [0.2], cost=cost
    ), None


def _field(domain, **options):
    problem = dr.ParabolicInclusion(
        lambda t, x, u: -u, lambda x: (x - x**2).prod(1, True), domain, 0.01, **options
    )
    return problem, dr.Recipe(
        dr.MLP(4, 1), sampler=dr.Points([[0.005] + [0.4] * problem.space_dim])
    )


BUILDERS = {
    "polytope": lambda: (dr.examples.linear_control(), dr.Recipe(sampler=dr.Equispaced(37))),
    "target": lambda: (dr.examples.rotating_ellipse(), None),
    "fit": _fit,
    "control": _control,
    "box": lambda: _field(dr.Box(0, 1), operator=dr.Diffusion([2.0], [0.5])),
    "region": lambda: _field(dr.Region(lambda x: x - 0.1, dr.Box(0, 1)), boundary=dr.Flux(0)),
    "space": lambda: _field(dr.WholeSpace([0.4]), operator=dr.Ito(0.1, 0.3)),
}


@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.parametrize("setting", [torch.inference_mode, torch.no_grad])
def test_a_problem_keeps_nothing_of_the_mode_that_it_was_built_in(name, setting):
    def losses(problem, recipe):
        run = Run(problem, recipe or dr.Recipe(), 0)
        return [run.step(3) for _ in range(3)]

    with setting():
        built = BUILDERS[name]()
    assert losses(*built) == losses(*BUILDERS[name]())
