"""The sets that torch can project onto by itself, in float32, on batches of every shape."""

import torch

from bench.cases import ellipsoids, polygon, unrolled, with_formula
from bench.contest import hold

NAMES = "simplex", "l1 ball", "cone", "capped simplex", "half-space", "four equalities"
SHAPES = (16_384, 16), (64, 16), (8, 32_768)


def main() -> None:
    cases = (with_formula(name, *shape) for name in NAMES for shape in SHAPES)
    hold("Against a formula", (case._replace(targets=(1, 1)) for case in cases))
    planar = [polygon(4, torch.float32), ellipsoids(2, torch.float32)]
    hold("Against formulas unrolled for the compiler", map(unrolled, planar))
