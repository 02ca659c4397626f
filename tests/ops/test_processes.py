"""A projection in several processes: data loaders, and ranks that train one model."""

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
