"""The manual's figure: our lead over the fastest peer, on the fewest threads that were timed."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from bench.projections import TITLE
from bench.results import ratio


def draw(measurements: list[dict[str, Any]], hardware: str, path: Path) -> None:
    timed = [m for m in measurements if m["table"] == TITLE]
    threads = min(m["threads"] for m in timed)
    cases = list(dict.fromkeys(m["case"] for m in timed))
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    axes = figure.subplots()
    for backward, label, shift in ((False, "forward", -0.2), (True, "with backward", 0.2)):
        chosen = [m for m in timed if (m["threads"], m["backward"]) == (threads, backward)]
        places, ratios = (
            [cases.index(m["case"]) + shift for m in chosen],
            [m["ratio"] for m in chosen],
        )
        bars = axes.barh(places, [r - 1 for r in ratios], 0.38, left=1, label=label)
        axes.bar_label(bars, [ratio(r) for r in ratios], padding=3, fontsize=8)
    axes.axvline(1, color="black", linewidth=1)
    axes.set_yticks(range(len(cases)), [case.replace("; 65,536 points", "") for case in cases])
    axes.set(xscale="log", xlim=(0.4, 3 * max(m["ratio"] for m in timed)), ylim=(len(cases), -1))
    axes.set_xlabel(
        f"times faster than the fastest peer, each on {threads} thread{'s' * (threads > 1)}"
    )
    axes.set_title(hardware.split(", threads")[0], fontsize=10)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="upper right", frameon=False)
    figure.savefig(path, dpi=110)
