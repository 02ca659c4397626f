"""Each kernel against a copy of its data and on one thread; growth in N, K and d; memory."""

import subprocess
import sys

import torch

import drpinn_fast as dr
from bench.cases import CASES, POINTS, Case, check_projection, normal, points
from bench.timing import duration, heading, race, row, verdict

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


def _limits(case: Case) -> None:
    C, x, threads = case.build(POINTS), points(POINTS, case.dim), torch.get_num_threads()
    check_projection(C, x, C.project(x))
    traffic = normal(POINTS, case.dim + case.parameters // 2)  # as many bytes read and written
    ours, copy = race({0: lambda: C.project(x), 1: traffic.clone}).values()
    torch.set_num_threads(1)
    alone = race({0: lambda: C.project(x)})[0]
    torch.set_num_threads(threads)
    row([case.name, duration(ours / POINTS), f"{ours / copy:.1f}×", f"{alone / ours:.2f}×"])


def _seconds(count: int, vertices: int, dim: int, backward: bool = False) -> float:
    C, x = dr.Polytope(normal(vertices, dim).requires_grad_(backward)), points(count, dim)
    with torch.no_grad():
        check_projection(C, x[:2000], C.project(x)[:2000])
    x.requires_grad_(backward)
    return race({0: lambda: C.project(x).sum().backward() if backward else C.project(x)}, 2)[0]


def main() -> None:
    heading("Limits", "case", "a point", "over a copy of its data", "speed-up from threads")
    own = normal(POINTS, 32, 3)
    for case in [
        *CASES,
        Case("polytope per point, d = 3, K = 32", 3, 0, lambda _: dr.Polytope(own), dict, 96),
    ]:
        _limits(case)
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
