"""How a sparse programme's time and memory grow with its stages and with the batch."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import torch

from bench.results import chosen, duration, heading, measured, ratio, row, verdict
from bench.timing import check, one_core, race
from known.layers import Layer
from known.predictive import masses

_BASE = 30, 64  # stages and points
_LARGER = {"ten times the stages": (300, 64), "ten times the batch": (30, 640)}


def _both_ways(layer: Layer) -> None:
    layer._replace(p=layer.p.detach().requires_grad_()).point().sum().backward()


def _kilobytes(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field))


def _print_peak(stages: int, points: int) -> None:
    torch.set_num_threads(1)
    _both_ways(masses(2, 30, 64))  # loads the code, which is no part of a problem's memory
    layer = masses(6, stages, points)
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before = _kilobytes("VmRSS")
    _both_ways(layer)
    print(_kilobytes("VmHWM") - before)


def _megabytes(size: tuple[int, int]) -> float:
    # With this threshold, malloc cannot hide a new array in the pages of a freed one.
    environment = os.environ | {"MALLOC_MMAP_THRESHOLD_": "16384"}
    command = [sys.executable, "-m", "bench.growth", *map(str, size)]
    return int(subprocess.check_output(command, env=environment)) / 1024


def main() -> None:
    title = "Growth from 6 masses, 30 stages and 64 points, with backward"
    heading(title, "to", "time", "ratio (12)", "peak memory", "ratio (12)")
    larger = {name: size for name, size in _LARGER.items() if chosen(name)}
    layers = {size: masses(6, *size) for size in (_BASE, *larger.values()) if larger}
    for (_, points), layer in layers.items():
        best = layer.minimize()
        check(all(max(layer.residuals(best, i)) < 1e-8 for i in range(points)), title)
    with one_core():
        times = race({size: partial(_both_ways, layer) for size, layer in layers.items()}, 3)
    memory = {size: _megabytes(size) for size in layers}
    for name, size in larger.items():
        cells = [name]
        for used, shown in ((times, duration), (memory, "{:.1f} MB".format)):
            grown = used[size] / used[_BASE]
            cells.append(f"{shown(used[_BASE])} to {shown(used[size])}")
            cells.append(f"{ratio(grown)} {verdict(grown <= 12)}")
        row(cells)
        measured(case=name, seconds=times[size], megabytes=memory[size])


if __name__ == "__main__":
    _print_peak(*map(int, sys.argv[1:]))
