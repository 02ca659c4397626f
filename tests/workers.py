"""What spawned processes import by name."""

import os
import sys

import torch
from torch import distributed, nn

import drpinn_fast as dr
from zoo import normal, positive


class Projected(torch.utils.data.Dataset):
    def __init__(self):
        self.layer = dr.Projection(dr.Polytope(normal(9, 3)))

    def __len__(self):
        return 2

    def __getitem__(self, index):
        x = normal(20_000, 3, seed=index)
        torch.set_num_threads(2)  # a worker starts with one, which would never enter OpenMP
        return self.layer(x)


def small_model():
    torch.manual_seed(0)
    hull = dr.Polytope(nn.Parameter(normal(6, 3)))
    cut = dr.Polyhedron(nn.Parameter(normal(4, 3)), nn.Parameter(positive(4) / 9)) & dr.Box(-1, 1)
    return nn.Sequential(nn.Linear(4, 3).double(), dr.Projection(hull), dr.Projection(cut))


def gradients_of(model, x):
    """At each of three steps. Two passes make a step, between which DDP rewrites the buffers."""
    optimizer, found = torch.optim.SGD(model.parameters(), lr=0.05), []
    for _ in range(3):
        optimizer.zero_grad()
        ((model(3 * x) - 1).square().mean() + model(-x).mean()).backward()
        found.append([parameter.grad.clone() for parameter in model.parameters()])
        optimizer.step()
    return found


def train_rank(rank, x, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    distributed.init_process_group("gloo", (folder / "store").as_uri(), world_size=2, rank=rank)
    model = nn.parallel.DistributedDataParallel(small_model())
    torch.save(gradients_of(model, x.chunk(2)[rank]), folder / f"{rank}.pt")
    distributed.destroy_process_group()
