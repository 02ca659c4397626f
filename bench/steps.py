"""One whole training step of a small model in float32: without a layer, with ours, with torch's."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn

import drpinn_fast as dr
from bench import torch_peers
from bench.cases import normal, regular
from bench.results import duration, heading, ratio, row
from bench.timing import check, one_core, race

BATCH, WIDTH = 1024, 64


def _step(network: nn.Module, layer: Callable, dim: int, *, compiled: bool) -> Callable[[], Tensor]:
    network = copy.deepcopy(network)
    optimizer = torch.optim.Adam(network.parameters(), 1e-4, fused=True)
    inputs, wanted = 4 * normal(BATCH, 16).float(), normal(BATCH, dim, seed=1).float()

    def loss() -> Tensor:
        return (layer(network(inputs)) - wanted).square().mean()

    evaluate = torch.compile(loss, fullgraph=True) if compiled else loss

    def step() -> Tensor:
        optimizer.zero_grad()
        value = evaluate()
        value.backward()
        optimizer.step()
        return value.detach()

    return step


def main() -> None:
    square = regular(4).float()
    columns = "no layer", "ours", "torch's formula", "ours over none", "ratio"
    heading(f"A training step on {BATCH:,} points, one thread", "set; mode", *columns)
    for name, dim, C, formula in (
        ("ball", 16, dr.Ball(1), torch_peers.ball),
        ("simplex", 16, dr.Simplex(), torch_peers.simplex),
        ("polygon", 2, dr.Polytope(square), torch_peers.polygon(square)),
    ):
        torch.manual_seed(0)
        hidden = nn.Linear(16, WIDTH), nn.ReLU(), nn.Linear(WIDTH, WIDTH), nn.ReLU()
        network = nn.Sequential(*hidden, nn.Linear(WIDTH, dim))
        for compiled in (False, True):
            torch.compiler.reset()
            layers = nn.Identity(), dr.Projection(C), formula
            steps = [_step(network, layer, dim, compiled=compiled) for layer in layers]
            with one_core():
                losses = [[step() for _ in range(5)][-1] for step in steps]
                check(torch.isclose(*losses[1:], rtol=1e-4), f"training through a {name}")
                bare, ours, theirs = race(dict(enumerate(steps)), 10).values()
            times = map(duration, (bare, ours, theirs))
            mode = "compiled" if compiled else "eager"
            row([f"{name}; {mode}", *times, ratio(ours / bare), ratio(theirs / ours)])
