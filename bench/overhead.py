"""What a call costs beyond its kernel."""

from collections.abc import Callable

import torch
from torch import Tensor

import drpinn_fast as dr
from bench.cases import headline, points, regular
from bench.results import duration, heading, row, verdict
from bench.timing import check, race


def _gradient(squared_distance: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    x = x.detach().requires_grad_()
    return torch.autograd.grad(squared_distance(x).sum(), x)[0]


def _to_a_box(x: Tensor) -> Tensor:
    return (x - x.clamp(-1, 1)).square().sum(-1)


def _small_call(name: str, C: dr.ConvexSet) -> None:
    x = points(300, 2)
    ours, clamp, ours_back, clamp_back = race(
        {
            0: lambda: C.project(x),
            1: lambda: torch.clamp(x, -1, 1),
            2: lambda: _gradient(C.squared_distance, x),
            3: lambda: _gradient(_to_a_box, x),
        }
    ).values()
    forward, both = ours / clamp, ours_back / clamp_back
    row(
        [
            name,
            duration(ours),
            f"{forward:.1f}× {verdict(forward < 10)}",
            f"{both:.2f}× {verdict(both < 2)}",
        ]
    )


def _distance(name: str, C: dr.ConvexSet, x: Tensor) -> None:
    check(torch.allclose(_gradient(C.squared_distance, x), 2 * (x - C.project(x)), atol=1e-5), name)
    forward, both, floor = race(
        {
            0: lambda: C.squared_distance(x),
            1: lambda: _gradient(C.squared_distance, x),
            2: lambda: _gradient(lambda x: 2 * x, x),
        }
    ).values()
    row([name, *map(duration, (forward, both, floor)), verdict(both <= 2 * forward + floor)])


def main() -> None:
    heading("One call on 300 points", "set", "ours", "over clamp (10)", "with backward (2)")
    _small_call("polygon", dr.Polytope(regular(4)))
    _small_call("ellipse", dr.Ellipse(2.0, 1.0, 0.3))
    heading(
        "squared_distance", "case", "forward", "with backward", "one torch op, both ways", "2× + op"
    )
    for case in headline():
        _distance(case.label, case.C, case.x)
