"""An epoch of the published recipes, beside the same epoch done the paper's way."""

import functools
import itertools
from collections.abc import Callable

import torch
from torch import Tensor, nn

import drpinn_fast as dr
from bench.results import duration, heading, row, verdict
from bench.timing import check, race
from drpinn_fast.paper.control import DRIFT, raw_controls
from drpinn_fast.paper.heat_relay import bump
from drpinn_fast.paper.scalability import SlsqpPolytope
from drpinn_fast.solve.run import Run

_WIDTHS, _BATCH = [3, *[128] * 5, 1], 2000


def plain_loss(network: nn.Module, points: Tensor) -> Tensor:
    """The banded relay's loss by nested autograd, with nothing of ours in it."""
    points = points.detach().requires_grad_()
    start = bump(points[:, 1:])
    u = start + points[:, :1] * start / 16 * network(points)
    (first,) = torch.autograd.grad(u.sum(), points, create_graph=True)
    rate, u = first[:, 0], u.detach()[:, 0]
    for axis in (1, 2):
        rate = (
            rate - torch.autograd.grad(first[:, axis].sum(), points, create_graph=True)[0][:, axis]
        )
    lower, upper = torch.where(u < -0.05, 0.6, -0.6), torch.where(u > 0.05, -0.6, 0.6)
    return (rate - rate.detach().clamp(lower, upper)).square().mean()


def _batch() -> Tensor:
    return torch.rand(_BATCH, 3) * torch.tensor([0.3, 1, 1])


def plain_epoch() -> Callable[[], None]:
    layers = [nn.Linear(*sizes) for sizes in itertools.pairwise(_WIDTHS)]
    network = nn.Sequential(*[part for layer in layers for part in (layer, nn.Tanh())][:-1])
    optimizer = torch.optim.Adam(network.parameters(), 2e-3)

    def epoch() -> None:
        optimizer.zero_grad()
        plain_loss(network, _batch()).backward()
        optimizer.step()

    return epoch


def _products() -> Callable[[], None]:
    """The three matrix products of each layer, on four channels."""
    shapes = [((4 * _BATCH, i), (i, o), (4 * _BATCH, o)) for i, o in itertools.pairwise(_WIDTHS)]
    layers = [[torch.ones(shape) for shape in (*three, *three)] for three in shapes]

    def epoch() -> None:
        for inputs, weight, slope, to_inputs, to_weight, outputs in layers:
            torch.mm(inputs, weight, out=outputs)
            torch.mm(slope, weight.T, out=to_inputs)
            torch.mm(inputs.T, slope, out=to_weight)

    return epoch


def _relay() -> None:
    run, points = Run(dr.examples.relay(), dr.examples.relay_recipe(), 0), _batch()
    trial = run.trainer.fit.trial
    loss = trial.evaluate(run.settings.residual, points).residual.square().mean()
    check(torch.isclose(loss, plain_loss(trial.network, points), rtol=1e-4), "the relay's loss")
    contenders = {0: functools.partial(run.step, 40_000), 1: plain_epoch(), 2: _products()}
    ours, plain, floor = race(contenders, 12, 0.3).values()
    ratio, excess = plain / ours, ours / floor
    row(
        [
            "relay",
            duration(ours),
            f"nested autograd {duration(plain)}",
            f"{ratio:.2f}×",
            f"2× {verdict(ratio >= 2)}",
        ]
    )
    row(
        [
            "",
            "",
            f"its products alone {duration(floor)}",
            f"{excess:.2f}× slower",
            f"1.5× {verdict(excess <= 1.5)}",
        ]
    )


def _linear_control() -> None:
    U = SlsqpPolytope(raw_controls().reduced().vertices)
    papers = dr.DifferentialInclusion(lambda t, x: x @ DRIFT.T.to(x) + U, [1, 0], 1.5)
    runs = [
        Run(p, dr.examples.linear_control_recipe(), 42)
        for p in (dr.examples.linear_control(), papers)
    ]
    first, second = (run.step(1000) for run in runs)
    check(abs(first - second) <= 1e-4 * first, "the linear-control loss")
    ours, slsqp = race({run: functools.partial(run.step, 1000) for run in runs}, 10, 0.5).values()
    ratio = slsqp / ours
    row(
        [
            "linear control",
            duration(ours),
            f"SLSQP {duration(slsqp)}",
            f"{ratio:.0f}×",
            f"100× {verdict(ratio >= 100)}",
        ]
    )


def main() -> None:
    heading("Epochs", "recipe", "ours", "peer", "ratio", "target")
    _linear_control()
    _relay()
