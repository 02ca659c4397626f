"""Dataclasses in checkpoints. A field that has been renamed keeps its first name in the file."""

from dataclasses import asdict, fields
from typing import Any, TypeVar

Record = TypeVar("Record")

_KEYS = {"trained_until": "front", "optimality_gap": "doubt", "parameters": "numbers"}


def as_saved(record: Any) -> dict[str, Any]:
    return {_KEYS.get(name, name): value for name, value in asdict(record).items()}


def from_saved(kind: type[Record], saved: dict[str, Any]) -> Record:
    names = {_KEYS.get(field.name, field.name): field.name for field in fields(kind)}  # type: ignore[arg-type]
    return kind(**{names[key]: value for key, value in saved.items()})
