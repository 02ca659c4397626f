"""Whether "converged" means right, on 300 drawn problems. This part takes about ten minutes."""

import collections
import itertools
import statistics

from bench.results import heading, row, verdict
from bench.timing import on_each_core
from known.drawn import Outcome, outcome

DRAWS = 300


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
