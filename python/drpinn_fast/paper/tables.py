"""Tables whose cells may hold a published value beside ours."""

import csv
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple


class Pair(NamedTuple):
    paper: Any
    ours: Any


@dataclass(frozen=True)
class Table:
    """One that the paper has carries its `name` there, and is written as CSV."""

    name: str | None
    caption: str
    rows: list[dict[str, Any]]

    def flat_rows(self) -> list[dict[str, Any]]:
        """Each pair as two columns."""
        return [dict(cell for item in row.items() for cell in _cells(*item)) for row in self.rows]

    def write_csv(self, path: Path) -> None:
        rows = self.flat_rows()
        with path.open("w", newline="", encoding="utf-8") as file:
            lines = [list(rows[0]), *(list(row.values()) for row in rows)]
            csv.writer(file).writerows(map(_inert, line) for line in lines)


def _cells(column: str, value: Any) -> list[tuple[str, Any]]:
    if isinstance(value, Pair):
        return [(f"{column} (paper)", value.paper), (f"{column} (ours)", value.ours)]
    return [(column, value)]


def _inert(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(value, str) and (
        value.lstrip()[:1] in tuple("=+-@") or value[:1] in ("\t", "\r")
    ):
        return "'" + value
    return f"{value:.10g}" if isinstance(value, float) else value


def shown(value: Any) -> str:
    if value is None:
        return "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float) or value == 0:
        return f"{value:g}" if isinstance(value, float) else str(value)
    if abs(value) < 0.01:
        return f"{value:.2e}"
    return f"{value:.5g}" if abs(value - round(value, 6)) < 1e-12 else f"{value:.4g}"


def comparison(caption: str, figures: dict[str, tuple[Any, Any]]) -> Table:
    """A row for each figure in the paper's text: its published value, then ours."""
    rows = [
        {"figure": name, "paper": paper, "ours": ours} for name, (paper, ours) in figures.items()
    ]
    return Table(None, caption, rows)
