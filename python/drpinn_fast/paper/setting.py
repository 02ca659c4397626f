"""How a reproduction is run, and what each of its studies hands back."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from drpinn_fast.campaigns.sweep import sweep
from drpinn_fast.paper.tables import Table
from drpinn_fast.solve.solution import Solution


@dataclass(frozen=True)
class Setting:
    out: Path
    quick: bool = False
    published: bool = False  # the paper's recipe for the relay; the ODEs always use it
    workers: int | None = None
    scheduler: str | None = None

    def solved(self, problems: Any, recipes: Any, seeds: Iterable[int]) -> list[Solution]:
        """Stored in `out`, so that an interrupted reproduction goes on where it stopped."""
        runs = sweep(
            problems,
            recipes,
            seeds,
            out=self.out / "runs",
            workers=self.workers,
            client=self.scheduler,
        )
        for run in runs:
            if run.solution is None:
                raise ValueError(f"the run {run.problem}, seed {run.seed}, failed: {run.error}")
        return [run.solution for run in runs if run.solution is not None]


@dataclass
class Study:
    title: str
    method: str
    tables: list[Table] = field(default_factory=list)
    figures: dict[str, tuple[Figure, str]] = field(default_factory=dict)  # by name, with a caption


def canvas(columns: int = 1, **settings: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(6.4 if columns == 1 else 10.5, 4.4), layout="constrained")
    return figure, figure.subplots(1, columns, subplot_kw=settings)
