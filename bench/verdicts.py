"""Whether "converged" means right, on 300 drawn problems. This part takes about ten minutes."""

import collections
import itertools
import statistics
from typing import NamedTuple

import numpy as np

from bench import drawn
from bench.results import heading, row, verdict
from bench.timing import on_each_core

DRAWS = 300
_KINDS = [
    *drawn.ORDINARY,
    *drawn.PARABOLIC,
    *drawn.ORDINARY,
    *drawn.GENERAL,
]  # a PDE costs ten ODEs


class Outcome(NamedTuple):
    draw: int
    kind: str
    training: str
    converged: bool
    estimate: float | None
    error: float
    limit: float

    @property
    def is_wrongly_converged(self) -> bool:
        return self.converged and not self.error <= 2 * self.limit

    @property
    def must_be_close(self) -> bool:
        """Whether the estimate is promised to be within 3× of the error."""
        return 3e-3 <= self.error <= 0.3


def outcome(index: int) -> Outcome:
    rng, kind = np.random.default_rng(index), _KINDS[index % len(_KINDS)]
    known, training = kind(rng), drawn.TRAININGS[index % len(drawn.TRAININGS)]
    solution = drawn.solved(known, training, rng)
    found = solution.report.converged, solution.report.error, known.error_of(solution)
    return Outcome(index, kind.__name__, training, *found, known.problem.error_limit)


def _summary(name: str, group: list[Outcome]) -> None:
    full = [o for o in group if o.training == "full"]
    ratios = sorted(o.estimate / o.error for o in group if o.must_be_close and o.estimate)
    spread = ratios and f"{ratios[0]:.2f}, {statistics.median(ratios):.2f}, {ratios[-1]:.2f}"
    counts = collections.Counter(
        "wrong" if o.is_wrongly_converged else (o.converged, o.error <= o.limit) for o in group
    )
    solved = f"{sum(o.converged for o in full)} of {len(full)}"
    unknown = sum(o.estimate is None for o in group)
    figures = counts["wrong"], counts[False, True], unknown, f"{spread or '-'} (of {len(ratios)})"
    row([name, len(group), solved, *figures])


def main() -> None:
    outcomes = sorted(on_each_core(outcome, range(DRAWS)), key=lambda o: o.kind)
    heading(
        "Verdicts on drawn problems",
        "kind",
        "draws",
        "converged when fully trained",
        "wrongly converged",
        "right, and not called so",
        "no estimate",
        "estimate over error: least, median, most",
    )
    for kind, group in itertools.groupby(outcomes, lambda o: o.kind):
        _summary(kind, list(group))
    _summary("all", outcomes)
    print(f"\nNone wrongly converged: {verdict(not any(o.is_wrongly_converged for o in outcomes))}")
    for o in outcomes:
        if o.is_wrongly_converged or o.estimate is None or (o.training == "full") > o.converged:
            print(o)
