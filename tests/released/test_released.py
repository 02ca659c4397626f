"""What each release offered and wrote still works. Never rewrite the files beside this one."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import drpinn_fast as dr
import released_work as work
from drpinn_fast.cli import _parser

RELEASES = sorted(Path(__file__).parent.glob("format-*"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def recorded(release, name="expected"):
    return json.loads((release / f"{name}.json").read_text())


@each_release
def test_public_names_and_arguments(release):
    now = work.interface()
    for name, then in recorded(release, "interface").items():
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


@each_release
@pytest.mark.parametrize("name", work.RUNS)
def test_solutions_open(release, name, tmp_path):
    problem = work.RUNS[name][0]
    solution = dr.load(release / f"{name}.solution", problem)
    assert_close(work.answers(solution), recorded(release)[name], atol=1e-10, rtol=1e-10)
    assert solution.report.steps == len(solution.history) > 0
    solution.save(tmp_path / "again")
    again = dr.load(tmp_path / "again", problem)
    assert (again.report, work.answers(again)) == (solution.report, work.answers(solution))


@each_release
@pytest.mark.parametrize("name", work.RUNS)
def test_checkpoints_resume(release, name, tmp_path):
    problem, recipe, stop = work.RUNS[name]
    path, seen = shutil.copy(release / f"{name}.checkpoint", tmp_path), []
    dr.solve(problem, recipe, checkpoint=path, steps=stop + 1, progress=lambda n, _: seen.append(n))
    assert seen == [stop + 1]
    resumed = dr.solve(problem, recipe, checkpoint=path)
    assert resumed.history[:stop] == dr.load(release / f"{name}.solution", problem).history[:stop]
    # Another CPU rounds differently, and training amplifies that.
    assert_close(work.answers(resumed)[0], recorded(release)[name][0], atol=1e-4, rtol=0)


@each_release
def test_a_sweep_folder_is_not_solved_again(release, tmp_path):
    folder = shutil.copytree(release / "sweep", tmp_path / "sweep")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    found = [work.answers(run.solution) for run in work.sweep(folder)]
    assert_close(found, recorded(release)["sweep"], atol=1e-10, rtol=1e-10)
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
