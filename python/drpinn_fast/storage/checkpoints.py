"""Saves training at intervals and on interruption, and resumes it."""

import copy
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from drpinn_fast.problems import Problem
from drpinn_fast.storage import archive
from drpinn_fast.storage.fingerprint import check_fingerprint, fingerprint

SECONDS_BETWEEN_SAVES = 2.0


class Checkpoint:
    """An interrupt can come in the middle of a step, so it saves a copy made between two.

    `edition` is that of the defaults with which the file was begun, or None if there is no file.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.header: dict[str, Any] = {}
        self._saved = archive.read(self.path, "checkpoint") if self.path.exists() else None
        self.edition: int | None = self._saved and self._saved.get("edition", 1)
        self._snapshot: dict[str, Any] | None = None
        self._next_snapshot = self._next_save = 0.0

    def resume(
        self,
        problem: Problem,
        speed: list[float],
        dtype: torch.dtype,
        settings: dict[str, Any],
        edition: int,
    ) -> dict[str, Any] | None:
        """Says whose it is. Returns the saved state, if there is one."""
        own = fingerprint(problem, speed, dtype)
        self.header = {"problem": own, "settings": settings, "edition": edition}
        saved, self._saved = self._saved, None
        if saved is None:
            return None
        check_fingerprint(saved["problem"], problem, self.path)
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
            content = archive.encode("checkpoint", self.header | {"state": self._snapshot})
            archive.write_atomically(self.path, content)
            self._next_save = time.monotonic() + SECONDS_BETWEEN_SAVES
