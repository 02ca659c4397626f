"""Saved solutions and checkpoints."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch.testing import assert_close

import drpinn_fast as dr
from drpinn_fast.storage import archive
from released_work import decay

DATA = Path(__file__).parents[1] / "released" / "format-1"


def sticking(gain=1.0, x0=1.0):
    return dr.DifferentialInclusion(lambda t, x: 0.5 - gain * dr.Sign(x), [x0], 4)


SMALL = dr.Recipe(
    dr.MLP(8, 2), sampler=dr.FrontFocused(64, pool=50, candidates=200, refresh=7), steps=40
)
RUNS = {
    "windows": (
        dr.DifferentialInclusion(lambda t, x: (3 * t).sin() - 0.5 * dr.Sign(x), [1], 4),
        None,
    ),
    "SOAP and a pool": (dr.examples.relay(), SMALL),
    "restarts": (
        dr.examples.rotating_ellipse((1.8, -1)),
        dr.Recipe(dr.MLP(4, 1), steps=40, patience=5),
    ),
    "finish": (
        dr.examples.rotating_ellipse(),
        dr.Recipe(dr.MLP(4, 1), optimizer=torch.optim.Adam, steps=12, finish=9),
    ),
}


def weights(solution):
    return [trial.network.state_dict() for trial in solution._pieces.trials]


@pytest.mark.parametrize("name", RUNS)
def test_interrupting_resuming_and_saving(name, tmp_path):
    def interrupt(step, loss):
        if step == 9:
            raise KeyboardInterrupt

    (problem, recipe), path = RUNS[name], tmp_path / "checkpoint"
    unbroken = dr.solve(problem, recipe)
    dr.solve(problem, recipe, checkpoint=path, steps=5)
    with pytest.raises(KeyboardInterrupt):
        dr.solve(problem, recipe, checkpoint=path, progress=interrupt)
    seen = []
    resumed = dr.solve(problem, recipe, checkpoint=path, progress=lambda step, _: seen.append(step))
    assert seen[0] > 5
    assert resumed.history == unbroken.history
    resumed.save(tmp_path / "solution")
    loaded = dr.load(tmp_path / "solution", problem)
    assert (loaded.report, loaded.history) == (resumed.report, resumed.history)
    assert_close(weights(loaded), weights(unbroken), atol=0, rtol=0)
    where = ([0.1, 0.2], [0.3, 0.4])[: min(2, problem.inputs)]
    assert torch.equal(loaded(*where), unbroken(*where))


SCRIPT = """
import os, sys, drpinn_fast as dr
from drpinn_fast.storage import checkpoints
checkpoints.SECONDS_BETWEEN_SAVES = 0
steps = []
def reaction(t, x, u):
    if len(steps) == 20:  # in the middle of a step
        os.kill(os.getpid(), int(sys.argv[2]))
    return -0.6 * dr.Sign(u, 0.05)
like = dr.examples.relay()
problem = dr.ParabolicInclusion(reaction, like.u0, like.domain, like.horizon)
sampler = dr.FrontFocused(64, pool=50, candidates=200, refresh=7)
recipe = dr.Recipe(dr.MLP(8, 2), sampler=sampler, steps=40)
dr.solve(problem, recipe, checkpoint=sys.argv[1], steps=10)
steps += [0] * 10
dr.solve(problem, recipe, checkpoint=sys.argv[1], progress=lambda step, _: steps.append(step))
"""


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_resuming_after_a_signal_ends_another_process(number, tmp_path):
    path = tmp_path / "checkpoint"
    script = f"import signal; signal.signal(2, signal.default_int_handler)\n{SCRIPT}"
    assert (
        subprocess.run([sys.executable, "-c", script, path, str(int(number))]).returncode == -number
    )
    assert 10 <= len(archive.read(path, "checkpoint")["state"]["history"]) <= 20
    resumed, unbroken = (dr.solve(dr.examples.relay(), SMALL, checkpoint=p) for p in (path, None))
    assert_close(weights(resumed), weights(unbroken), atol=0, rtol=0)


def test_a_checkpoint_of_another_run_is_refused_and_kept(tmp_path):
    path = tmp_path / "checkpoint"
    dr.solve(sticking(), checkpoint=path, steps=2)
    content = path.read_bytes()
    with pytest.raises(ValueError, match="another seed"):
        dr.solve(sticking(), checkpoint=path, seed=1)
    with pytest.raises(ValueError, match="another problem"):
        dr.solve(sticking(2.0), checkpoint=path)
    with pytest.raises(ValueError, match="holds a checkpoint, not a solution"):
        dr.load(path, sticking())
    assert path.read_bytes() == content


def test_files_of_format_1_still_open(tmp_path):
    t = torch.linspace(0, 4, 101, dtype=torch.float64)[:, None]
    (tmp_path / "checkpoint").write_bytes((DATA / "checkpoint-1.safetensors").read_bytes())
    resumed = dr.solve(sticking(), checkpoint=tmp_path / "checkpoint")
    for solution in (dr.load(DATA / "ordinary-1.safetensors", sticking()), resumed):
        assert solution.report.converged
        assert_close(solution(t), (1 - t / 2).relu(), atol=1e-4, rtol=0)
    relay = dr.load(DATA / "parabolic-1.safetensors", dr.examples.relay(0.6, 0.0))
    assert dr.validate_relay(relay, 0.6, times=13, nodes=41, samples=100).relative_error < 5e-3


def newer(content):
    return content.replace(b'\\"format\\": 1', b'\\"format\\": 9')


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda content: b"", "cut short"),
        (lambda content: content[:100], "cut short"),
        (lambda content: content[:-1], "cut short"),
        (lambda content: content[:-3] + b"abc", "checksum"),
        (lambda content: json.dumps({"some": "other file"}).encode(), "foreign"),
        (lambda content: safetensors.torch.save({"weight": torch.ones(1)}), "foreign"),
        (newer, "newer"),
    ],
)
def test_bad_files(spoil, words, tmp_path):
    (tmp_path / "file").write_bytes(spoil((DATA / "ordinary-1.safetensors").read_bytes()))
    with pytest.raises(ValueError, match=words):
        dr.load(tmp_path / "file", sticking())


@pytest.mark.parametrize(
    ("file", "problem", "words"),
    [
        ("ordinary", sticking(1.001), "right-hand side"),
        ("ordinary", sticking(x0=2.0), "x0"),
        ("ordinary", dr.examples.relay(), "kind"),
        ("parabolic", dr.examples.relay(0.6, 0.01), "right-hand side"),
    ],
)
def test_another_problem(file, problem, words):
    with pytest.raises(ValueError, match=f"another problem: its {words}"):
        dr.load(DATA / f"{file}-1.safetensors", problem)


def test_an_own_network_has_to_be_given_again(tmp_path):
    recipe = dr.Recipe(lambda i, o: torch.nn.Linear(i, o), optimizer=torch.optim.Adam, steps=2)
    solution = dr.solve(sticking(), recipe)
    solution.save(tmp_path / "file")
    with pytest.raises(ValueError, match="your own network"):
        dr.load(tmp_path / "file", sticking())
    assert torch.equal(dr.load(tmp_path / "file", sticking(), recipe)(1.0), solution(1.0))


@pytest.mark.parametrize(
    ("kind", "change"), [("solution", {"network": "Wavelets"}), ("checkpoint", {"edition": 99})]
)
def test_what_only_a_newer_release_knows_is_refused(kind, change, tmp_path):
    dr.solve(decay(), steps=1, checkpoint=tmp_path / "checkpoint").save(tmp_path / "solution")
    path = tmp_path / kind
    path.write_bytes(archive.encode(kind, archive.read(path, kind) | change))
    with pytest.raises(ValueError, match="newer release"):
        dr.solve(decay(), checkpoint=tmp_path / "checkpoint")
        dr.load(tmp_path / "solution", decay())
