"""What each release offered and wrote still works. Never rewrite the files beside this one."""

import functools
import json
import shutil
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import drpinn_fast as dr
import released_work as work
from drpinn_fast.cli import _parser
from drpinn_fast.storage import archive

RELEASES = sorted(Path(__file__).parent.glob("format-*"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def recorded(release, name="expected"):
    return json.loads((release / f"{name}.json").read_text())


def each_recorded(names):
    """Runs a test on each of these pieces of work, for each release that could do it."""
    pairs = [(release, name) for release in RELEASES for name in names if name in recorded(release)]
    return pytest.mark.parametrize(
        ("release", "name"), pairs, ids=lambda value: getattr(value, "name", value)
    )


# Users build these and hand them to the solver, for which their other members are.
STATEMENTS = {"DifferentialInclusion", "ParabolicInclusion", "Cost", "Observations", "Unknown"}
STATEMENTS |= {"Diffusion", "Ito", "Flux", "Region", "WholeSpace"}
interface = functools.cache(work.interface)


def promised(release):
    """Of a statement, the arguments that can be read back, and all that the first release had."""
    offered, first = recorded(release, "interface"), recorded(RELEASES[0], "interface")
    for name, arguments in offered.items():
        owner, _, member = name.partition(".")
        if owner not in STATEMENTS or name in first or not member:
            yield name, arguments
        elif member in [argument[0] for argument in offered[owner]]:
            yield name, None


@each_release
def test_public_names_and_arguments(release):
    now = interface()
    for name, then in promised(release):
        assert name in now
        if then is None or name == "Solution":  # `solve` and `load` make a Solution
            continue
        positional = [argument for argument in then if argument[1] != "KEYWORD_ONLY"]
        assert now[name][: len(positional)] == positional, name
        assert all(argument in now[name] for argument in then), name
        assert all(a[2] != "required" for a in now[name] if a not in then), name


@pytest.mark.parametrize(
    "line",
    [
        "--traceback info",
        "demo --out o --published",
        "solve f.py --out o --seed 1 --steps 2 --checkpoint c",
        "reproduce relay --out o --recipe published --quick --workers 1 --scheduler s",
    ],
)
def test_commands_and_flags(line):
    assert callable(_parser().parse_args(line.split()).run)


def assert_found(release, name, solution, tolerance):
    if then := recorded(release).get("findings", {}).get(name):
        status, numbers = work.findings(solution)
        assert status == then[0]
        assert numbers == pytest.approx(then[1], abs=tolerance)


@each_recorded(work.RUNS)
def test_solutions_open(release, name, tmp_path):
    problem = work.RUNS[name][0]
    solution = dr.load(release / f"{name}.solution", problem)
    assert_close(work.answers(solution), recorded(release)[name], atol=1e-10, rtol=1e-10)
    assert solution.report.steps == len(solution.history) > 0
    assert_found(release, name, solution, 0)
    solution.save(tmp_path / "again")
    again = dr.load(tmp_path / "again", problem)
    assert (again.report, work.answers(again)) == (solution.report, work.answers(solution))


@each_recorded(work.RUNS)
def test_checkpoints_resume(release, name, tmp_path):
    problem, recipe, _ = work.RUNS[name]
    path, seen = shutil.copy(release / f"{name}.checkpoint", tmp_path), []
    stop = len(archive.read(path, "checkpoint")["state"]["history"])
    resumed = dr.solve(problem, recipe, checkpoint=path, progress=lambda n, _: seen.append(n))
    assert seen[0] == stop + 1 > 1
    assert resumed.history[:stop] == dr.load(release / f"{name}.solution", problem).history[:stop]
    # Another CPU rounds differently, and training amplifies that.
    assert_close(work.answers(resumed)[0], recorded(release)[name][0], atol=1e-4, rtol=0)
    assert_found(release, name, resumed, 1e-4)


@each_recorded(work.SWEEPS)
def test_a_sweep_folder_is_not_solved_again(release, name, tmp_path):
    folder = shutil.copytree(release / name, tmp_path / name)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    found = [work.answers(run.solution) for run in work.SWEEPS[name](folder)]
    assert_close(found, recorded(release)[name], atol=1e-10, rtol=1e-10)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@each_release
def test_models_open(release):
    expected = recorded(release)["model"]
    fresh = torch.nn.ModuleList(work.model(seed=1))
    fresh.load_state_dict(torch.load(release / "model.state"))
    for layers in (fresh, torch.load(release / "model.pickle", weights_only=False)):
        assert_close(work.outputs(layers), expected, atol=1e-5, rtol=1e-5)
        layers[0](work.INPUTS).sum().backward()
        assert layers[0][1].vertices.grad.any()
    for index in work.EXPORTED:
        program = torch.export.load(release / f"layer-{index}.pt2").module()
        assert_close(program(work.INPUTS).tolist(), expected[index], atol=1e-5, rtol=1e-5)


@each_recorded(["constrained"])
@pytest.mark.parametrize("form", ["state dict", "pickle", "exported program"])
def test_constrained_models_open(release, name, form):
    model = work.Constrained(seed=1)
    if form == "state dict":
        model.layers.load_state_dict(torch.load(release / f"{name}.state"))
    elif form == "pickle":
        model.layers = torch.load(release / f"{name}.pickle", weights_only=False)
    else:
        model = torch.export.load(release / f"{name}.pt2").module()
    found, expected = work.values_and_slopes(model), recorded(release)[name]
    assert_close(found, expected, atol=1e-5, rtol=1e-5, equal_nan=True)
