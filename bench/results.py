"""Prints the tables, and keeps them and the measurements for the JSON file."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

tables: list[dict[str, Any]] = []
measurements: list[dict[str, Any]] = []
wanted: list[str] = []  # from --row


def chosen(name: str) -> bool:
    return not wanted or any(part in name for part in wanted)


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


def ratio(times: float) -> str:
    return f"{times:,.{0 if times >= 30 else 1 if times >= 2 else 2}f}×"


def verdict(holds: bool) -> str:
    return "met" if holds else "MISSED"


def _print(cells: Iterable[str]) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def heading(title: str, *columns: str) -> None:
    tables.append({"title": title, "columns": columns, "rows": []})
    print(f"\n## {title}\n")
    _print(columns)
    _print(["---"] * len(columns))


def row(cells: Iterable[object]) -> None:
    tables[-1]["rows"].append([str(cell) for cell in cells])
    _print(tables[-1]["rows"][-1])


def measured(**facts: Any) -> None:
    measurements.append({"table": tables[-1]["title"], **facts})


def save(path: Path, circumstances: dict[str, str]) -> None:
    whole = {"circumstances": circumstances, "measurements": measurements, "tables": tables}
    # JSON has no infinity, which is the error of a peer that fails.
    finite = json.loads(json.dumps(whole), parse_constant=lambda _: None)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(finite, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
