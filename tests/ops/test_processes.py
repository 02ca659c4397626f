"""A projection in several processes: data loaders, and ranks that train one model."""

import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

from drpinn_fast.ops import backend
from workers import Projected, gradients_of, small_model, train_rank
from zoo import normal


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_data_loader_workers(two_threads, start):
    assert backend.threads() == 2
    data = Projected()
    expected = [data[0], data[1]]  # starts OpenMP's threads before the workers
    loader = torch.utils.data.DataLoader(
        data, None, num_workers=2, multiprocessing_context=start, timeout=120
    )
    assert_close(list(loader), expected, atol=0, rtol=0)


def test_two_ranks_have_the_gradients_of_one_process(tmp_path):
    x = normal(64, 4)
    torch.multiprocessing.spawn(train_rank, (x, tmp_path), nprocs=2)
    expected = gradients_of(small_model(), x)
    assert all(gradient.abs().max() > 0 for gradient in expected[0])
    for rank in range(2):
        assert_close(torch.load(tmp_path / f"{rank}.pt"), expected)


FORK_THEN_IMPORT = """
import multiprocessing, os, signal, sys, torch

torch.set_num_threads(2)
x = torch.randn(2000, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
torch.ones(10**6).exp()  # starts OpenMP's threads


def project():
    signal.alarm(60)  # so that a child that hangs does not outlive the test
    import drpinn_fast as dr

    y = dr.Polytope(torch.eye(3)).project(x)
    os._exit(int(not torch.allclose(y.sum(-1), torch.ones(2000, dtype=torch.float64))))


if (child := os.fork()) == 0:
    project()
worker = multiprocessing.get_context("fork").Process(target=project)
worker.start()
worker.join()
from drpinn_fast.ops import backend

print(os.waitpid(child, 0)[1], worker.exitcode, backend.threads())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only there do the kernels use OpenMP")
def test_a_child_that_was_forked_before_the_import():
    run = subprocess.run([sys.executable, "-c", FORK_THEN_IMPORT], capture_output=True, text=True)
    assert run.stdout.split() == ["0", "0", "2"], run.stderr
