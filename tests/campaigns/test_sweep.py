import os
import signal
import subprocess
import sys

import distributed
import pytest
import torch

import drpinn_fast as dr


def decay(rate, before=lambda: None):
    return dr.DifferentialInclusion(lambda t, x: before() or -rate * x, [1.0], 1.0)


def test_failures_lose_nothing_and_a_rerun_does_only_what_is_missing(tmp_path):
    parent, flag, out = os.getpid(), tmp_path / "mended", tmp_path / "out"
    problems = {
        "../fine": decay(1.0),
        "raises": decay(2.0, lambda: None if flag.exists() else 1 / 0),
        "dies": decay(3.0, lambda: None if flag.exists() or os.getpid() == parent else os._exit(1)),
        "last": decay(4.0),
    }
    with pytest.warns(UserWarning, match="2 of 4 runs failed"):
        fine, raises, dies, last = dr.sweep(problems, out=out, workers=1)
    assert "ZeroDivisionError" in raises.error
    assert "died" in dies.error
    assert fine.solution.report.converged
    assert last.solution.report.converged
    stored = {path: path.stat().st_mtime_ns for path in out.iterdir()}
    assert len(stored) == 2
    flag.touch()
    problems["last"] = decay(5.0)
    with pytest.warns(UserWarning, match="another problem.*kept"):
        runs = dr.sweep(problems, out=out, workers=1)
    assert runs[0].solution.report.seconds == fine.solution.report.seconds
    rates = [-run.solution(1.0).log().item() for run in runs]
    assert rates == pytest.approx([1, 2, 3, 5], abs=1e-3)
    assert len(list(out.iterdir())) == 5


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_agrees_with_a_local_run(tmp_path):
    parent, victim = os.getpid(), tmp_path / "victim"

    def kill_one_worker():
        if os.getpid() != parent and not victim.exists():
            victim.touch()
            os.kill(os.getpid(), signal.SIGKILL)

    problems, recipes = [decay(1.0), decay(2.0, kill_one_worker)], [None, dr.Recipe(dr.MLP(20, 1))]
    settings = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster:
        remote = dr.sweep(problems, recipes, [1, 2], client=cluster.scheduler_address)
    assert victim.exists()
    local = dr.sweep(problems, recipes, [1, 2], workers=1)
    assert len(remote) == 8
    for there, here in zip(remote, local, strict=True):
        assert (there.problem, there.recipe, there.seed) == (here.problem, here.recipe, here.seed)
        assert there.solution.history == here.solution.history
        assert torch.equal(there.solution([0.5, 1.0]), here.solution([0.5, 1.0]))


ORPHANED = """
import os, time
import drpinn_fast as dr

def rhs(t, x, parent=os.getpid()):
    os.getppid = lambda: parent  # as on Windows, where it never changes
    print("working", flush=True)
    time.sleep(90)
    os._exit(0)

dr.sweep(dr.DifferentialInclusion(rhs, [1.0], 1.0), workers=1)
"""


def test_a_worker_ends_when_its_parent_is_killed():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", ORPHANED], **pipes) as parent:
        assert parent.stdout.readline().strip() == b"working"
        parent.kill()
        # The worker shares this pipe, which closes only when all its holders have ended.
        assert parent.communicate(timeout=60)[0] == b""
