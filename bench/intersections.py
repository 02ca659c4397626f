"""Whether awkward intersections are answered rightly, on 200,000 draws. It takes a few minutes."""

import collections
import itertools

from bench.results import heading, row, verdict
from bench.timing import on_each_core
from known import intersections

DRAWS, CHUNK = 200_000, 2_000


def _verdicts(first: int) -> list[tuple[str, int, str]]:
    found = []
    for seed in range(first, first + CHUNK):
        case = intersections.draw(seed)
        kind = f'empty, with "{case.on_empty}"' if case.clashes else "not empty"
        found.append(
            (kind + ", masked" * bool(case.masked.any()), seed, intersections.verdict(seed))
        )
    return found


def main() -> None:
    found = sorted(itertools.chain(*on_each_core(_verdicts, range(0, DRAWS, CHUNK))))
    heading("Drawn intersections", "the set", "draws", "wrong", "wrongly refused")
    for kind, group in itertools.groupby(found, lambda one: one[0]):
        counts = collections.Counter(text.partition(":")[0] for _, _, text in group)
        row([kind, counts.total(), counts["wrong"], counts["refused"]])
    failures = [(seed, text) for _, seed, text in found if text != "right"]
    print(f"\nNone wrong or wrongly refused: {verdict(not failures)}", *failures, sep="\n")
