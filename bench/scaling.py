"""How a polytope's time grows in N, K and d, and its memory."""

import subprocess
import sys

import torch

import drpinn_fast as dr
from bench.cases import check_projection, normal, points
from bench.results import heading, row, verdict
from bench.timing import race

_MEMORY = """
import torch, drpinn_fast as dr
def peak():
    return next(int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line)
V = torch.randn(1000, 3, dtype=torch.float64, requires_grad=True)
(2 * V).sum().backward()
before = peak()
x = (3 * torch.randn(1_000_000, 3, dtype=torch.float64)).requires_grad_()
dr.Polytope(V).project(x).sum().backward()
assert x.grad.isfinite().all() and V.grad.any()
print((peak() - before) // 1024)
"""


def _seconds(count: int, vertices: int, dim: int, backward: bool = False) -> float:
    C, x = dr.Polytope(normal(vertices, dim).requires_grad_(backward)), points(count, dim)
    with torch.no_grad():
        check_projection(C, x[:2000], C.project(x)[:2000])
    x.requires_grad_(backward)
    return race({0: lambda: C.project(x).sum().backward() if backward else C.project(x)}, 2)[0]


def main() -> None:
    heading("Growth of a shared polytope's time", "from N, K, d", "to", "ratio")
    for small, large in (
        ((100_000, 1000, 3, True), (1_000_000, 1000, 3, True)),
        ((8192, 100, 5, False), (8192, 1000, 5, False)),
        ((8192, 100, 5, False), (8192, 100, 50, False)),
    ):
        ratio = _seconds(*large) / _seconds(*small)
        row([f"{small[:3]}{', with backward' * small[3]}", large[:3], f"{ratio:.1f}×"])
    used = int(subprocess.check_output([sys.executable, "-c", _MEMORY]))
    print(
        f"\nA million points on 1,000 vertices in 3-D, both ways: {used} MB, {verdict(used < 500)}"
    )
