"""Saves training at intervals and on interruption, and resumes it."""

import copy
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from drpinn_fast.problems import Problem
from drpinn_fast.storage import archive
from drpinn_fast.storage.description import Edition, Fields
from drpinn_fast.storage.fingerprint import check_fingerprint, fingerprint
from drpinn_fast.storage.migrations import EDITIONS

SECONDS_BETWEEN_SAVES = 2.0
_MAY_CHANGE = ("steps", "tolerance", "error_limit")  # between a checkpoint and its resumption


class Checkpoint:
    """An interrupt can come in the middle of a step, so it saves a copy made between two.

    A run goes on under the edition of the defaults with which its file was begun.
    """

    def __init__(self, path: str | os.PathLike[str], problem: Problem) -> None:
        self.path, self._problem, self._edition = Path(path), problem, Edition()
        self._saved = archive.read(self.path, "checkpoint") if self.path.exists() else None
        self.is_begun = self._saved is not None
        if self._saved is not None:
            check_fingerprint(self._saved["problem"], problem, self.path)
            if (number := self._saved.get("edition", 1)) not in EDITIONS:
                raise ValueError(f"{path} was begun by a newer release; upgrade drpinn-fast")
            self._edition = EDITIONS[number]
        self._snapshot: dict[str, Any] | None = None
        self._next_snapshot = self._next_save = 0.0

    def migrated(self, chosen: Fields, complete: Callable[[Fields], Fields]) -> Fields:
        """The user's choices, with any defaults that have changed since the file was begun."""
        return self._edition.choices(self._problem, chosen, complete)

    def resume(self, recipe: Fields, seed: int, speed: list[float]) -> dict[str, Any] | None:
        """Records whose file it is. Returns the saved state, if there is one."""
        settings = self._edition.describe({k: v for k, v in recipe.items() if k not in _MAY_CHANGE})
        settings["seed"], own = seed, fingerprint(self._problem, speed, recipe["dtype"])
        self._header = {"problem": own, "settings": settings, "edition": self._edition.number}
        saved, self._saved = self._saved, None
        if saved is None:
            return None
        for name, value in saved["settings"].items():
            if value != settings.get(name, value):
                raise ValueError(
                    f"{self.path} was saved with another {name}: {value}, not "
                    f"{settings[name]}; use another path to start afresh"
                )
        return saved["state"]

    def offer(self, state: Callable[[], dict[str, Any]], *, now: bool = False) -> None:
        """Call between steps. It copies as often as it can for a twentieth of the time."""
        began = time.monotonic()
        if now or began >= self._next_snapshot:
            self._snapshot = copy.deepcopy(state())
            self._next_snapshot = began + 20 * (time.monotonic() - began)
            if now or began >= self._next_save:
                self.save()

    def save(self) -> None:
        if self._snapshot is not None:
            content = archive.encode("checkpoint", self._header | {"state": self._snapshot})
            archive.write_atomically(self.path, content)
            self._next_save = time.monotonic() + SECONDS_BETWEEN_SAVES
