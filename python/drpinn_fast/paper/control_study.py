"""The paper's first experiment: linear control with a polytope of inputs."""

import numpy as np
import torch

from drpinn_fast.classical.reachable import ReachableTube, one_sided_hausdorff
from drpinn_fast.paper import control_figures as figures
from drpinn_fast.paper.control import DRIFT, linear_control, linear_control_recipe, raw_controls
from drpinn_fast.paper.scalability import Scalability, scalability
from drpinn_fast.paper.setting import Setting, Study
from drpinn_fast.paper.tables import Pair, Table, comparison

SEEDS = (42, 142, 242, 342, 442)
PAPER_EXTREME_BY_COUNT = {8: 6, 16: 6, 32: 6, 64: 6, 128: 6}
PAPER_EXTREME_BY_DIMENSION = {2: 12, 4: 23, 6: 32, 8: 32}


def padded_hexagon(count: int) -> np.ndarray:
    angles = np.arange(6) * np.pi / 3
    inner = np.random.default_rng(count).uniform(-0.4, 0.4, (count - 6, 2))
    return np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), inner])


def random_system(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """A matrix that is stable by Gershgorin's theorem, and 32 controls."""
    random = np.random.default_rng(100 + dim)
    G = random.normal(0, 0.3, (dim, dim))
    return G - np.diag(np.abs(G).sum(1) + 0.5), random.uniform(-1, 1, (32, dim))


def control_study(setting: Setting) -> Study:
    problem, seeds = linear_control(), SEEDS[: 1 if setting.quick else None]
    ensemble = setting.solved({"linear-control": problem}, linear_control_recipe(), seeds)
    tube = ReachableTube(DRIFT, raw_controls(), problem.x0)
    cloud = tube.sample(problem.horizon, 20 if setting.quick else 300, seed=SEEDS[0])
    paths = torch.stack([member(cloud.times) for member in ensemble])
    outside = tube.distance(cloud.times.repeat(len(paths)), paths.flatten(0, 1))
    points, repeats = (3, 1) if setting.quick else (100, 5)
    by_count = [
        scalability(DRIFT, padded_hexagon(count), problem.x0, problem.horizon, points, repeats)
        for count in PAPER_EXTREME_BY_COUNT
    ]
    by_dimension = {
        dim: scalability(*random_system(dim), np.eye(dim)[0], problem.horizon, points, repeats)
        for dim in PAPER_EXTREME_BY_DIMENSION
    }
    reports, history = [member.report for member in ensemble], ensemble[0].history
    hausdorff = one_sided_hausdorff(paths, cloud.states).mean().item()
    results = {
        "first loss": (9.6e-2, history[0]),
        "last loss": (4.1e-14, history[-1]),
        "dense mean distance, worst member": (3.2e-7, max(r.mean_distance for r in reports)),
        "dense maximum distance, worst member": (6.0e-4, max(r.max_distance for r in reports)),
        "Runge–Kutta against the matrix exponential": (4.7e-10, cloud.integration_error),
        "mean one-sided Hausdorff distance to the cloud": (0.0414, hausdorff),
        "farthest outside the exact reachable set": ("not given", outside.max().item()),
    }
    timings = {
        f"{label}, {'reduced' if is_reduced else 'all vertices'}": (paper, run, is_reduced)
        for label, run, papers in (
            ("K = 8", by_count[0], (258, "241 to 251")),
            ("K = 128", by_count[-1], (3140, "241 to 251")),
            ("d = 6", by_dimension[6], (1130, 1000)),
            ("d = 8", by_dimension[8], (910, 910)),
        )
        for is_reduced, paper in zip((False, True), papers, strict=True)
    }
    counts = [
        {"K": run.vertices, "extreme": Pair(PAPER_EXTREME_BY_COUNT[run.vertices], run.extreme)}
        for run in by_count
    ]
    dimensions = [
        {"d": dim, "extreme": Pair(PAPER_EXTREME_BY_DIMENSION[dim], run.extreme)}
        for dim, run in by_dimension.items()
    ]
    return Study(
        "Linear control",
        f"The published recipe, with seeds {', '.join(map(str, seeds))}; losses are the first's.",
        [
            comparison("Training and the reachable tube.", results),
            Table("quickhull-K", "Extreme points of a hexagon padded to K points.", counts),
            Table(
                "quickhull-d", "Extreme points among 32 random points in d dimensions.", dimensions
            ),
            Table(
                None,
                f"Milliseconds an epoch, on {points} points; the paper's are from other hardware.",
                [_timing_row(case, *timing) for case, timing in timings.items()],
            ),
        ],
        {
            "control-set": figures.control_set(raw_controls()),
            "loss-linear": figures.loss(history),
            "phase-linear": figures.phase(tube, cloud, paths),
            "scalability-linear": figures.epoch_times(by_count, by_dimension),
        },
    )


def _timing_row(case: str, paper: object, run: Scalability, is_reduced: bool) -> dict[str, object]:
    slsqp, native = (1e3 * run.seconds[solver, is_reduced][0] for solver in ("SLSQP", "native"))
    return {"case": case, "with SLSQP": Pair(paper, round(slsqp)), "native": round(native, 1)}
