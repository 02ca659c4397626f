"""Checks each kernel on a GPU against the CPU, and times both: `drpinn gpu`."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

import drpinn_fast as dr

Scope = Callable[[], contextlib.AbstractContextManager[Any]]


class Outcome(NamedTuple):
    name: str
    dtype: torch.dtype
    error: float  # the largest, over answers and gradients, relative to their size
    seconds: tuple[float, float]  # on the CPU and on the device, forward and backward

    @property
    def agrees(self) -> bool:
        return self.error <= (1e-9 if self.dtype is torch.float64 else 1e-4)


def _cases(points: int) -> dict[str, tuple[int, Callable[..., dr.ConvexSet], list[Tensor]]]:
    """Each set's dimension, its maker, and what that takes."""
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, dtype=torch.float64, generator=generator)

    def size(*shape: int) -> Tensor:
        return 0.5 + normal(*shape).abs()

    def program(A: Tensor, b: Tensor, E: Tensor) -> dr.ConvexSet:
        return dr.Polyhedron(A, b) & dr.Affine(E, 0.0) & dr.Box(-1, 1)

    return {
        "box": (16, dr.Box, [-size(16), size(16)]),
        "ball": (3, dr.Ball, [size(points, 1), normal(3)]),
        "cone": (8, dr.SecondOrderCone, []),
        "simplex": (16, dr.Simplex, [size(1)]),
        "l1 ball": (16, dr.L1Ball, [size(1)]),
        "ellipsoid": (8, dr.Ellipsoid, [size(points, 8)]),
        "polygon": (2, dr.Polytope, [normal(8, 2)]),
        "polytope": (8, dr.Polytope, [normal(32, 8)]),
        "image of a box": (3, lambda M: M @ dr.Box(-1, 1), [normal(3, 6) / 4]),
        "polyhedron": (4, dr.Polyhedron, [normal(points, 6, 4), size(points, 6)]),
        "program": (12, program, [normal(6, 12), size(6), normal(3, 12)]),
        "ball in a box": (5, lambda r: dr.Ball(r) & dr.Box(-0.4, 0.4), [size(1) / 2]),
    }


def _results(make: Any, given: list[Tensor], device: str) -> tuple[list[Tensor], float]:
    x, upstream, *parameters = [tensor.detach().to(device).requires_grad_() for tensor in given]
    C, fastest = make(*parameters), float("inf")
    for _ in range(3):
        began = time.perf_counter()
        y = C.project(x)
        gradients = torch.autograd.grad(y, [x, *parameters], upstream)
        gradients[0][0, 0].item()  # waits for the device
        fastest = min(fastest, time.perf_counter() - began)
    squared = C.squared_distance(x)
    of_squared = torch.autograd.grad(squared.sum(), [x, *parameters])
    return [result.detach().cpu() for result in (y, *gradients, squared, *of_squared)], fastest


def compare(device: str, points: int, scope: Scope = contextlib.nullcontext) -> Iterator[Outcome]:
    """The device's side runs within `scope`."""
    generator = torch.Generator().manual_seed(1)
    for name, (dim, make, parameters) in _cases(points).items():
        x, upstream = 2 * torch.randn(2, points, dim, dtype=torch.float64, generator=generator)
        for dtype in (torch.float32, torch.float64):
            given = [tensor.to(dtype) for tensor in (x, upstream, *parameters)]
            expected, here = _results(make, given, "cpu")
            with scope():
                found, there = _results(make, given, device)
            pairs = zip(found, expected, strict=True)
            errors = [(a - b).abs().max() / b.abs().max().clamp(min=1) for a, b in pairs]
            yield Outcome(name, dtype, torch.stack(errors).max().item(), (here, there))
