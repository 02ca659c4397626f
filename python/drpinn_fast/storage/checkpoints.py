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


def _agrees(saved: Any, now: Any) -> bool:
    """A setting that a later release adds is no disagreement."""
    if isinstance(saved, dict) and isinstance(now, dict):
        return all(_agrees(value, now.get(key, value)) for key, value in saved.items())
    if isinstance(saved, list) and isinstance(now, list):
        return len(saved) == len(now) and all(map(_agrees, saved, now))
    return saved == now


class Checkpoint:
    """An interrupt can come in the middle of a step, so it saves a copy made between two."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        problem: Problem,
        settings: dict[str, Any],
        speed: list[float],
        dtype: torch.dtype,
    ) -> None:
        self.path, self.problem = Path(path), problem
        self.header = {"problem": fingerprint(problem, speed, dtype), "settings": settings}
        self._snapshot: dict[str, Any] | None = None
        self._next_snapshot = self._next_save = 0.0

    def resume(self) -> dict[str, Any] | None:
        if not self.path.exists():
            return None
        saved = archive.read(self.path, "checkpoint")
        check_fingerprint(saved["problem"], self.problem, self.path)
        for name, value in saved["settings"].items():
            if not _agrees(value, self.header["settings"].get(name, value)):
                raise ValueError(
                    f"{self.path} was saved with another {name}: {value}, not "
                    f"{self.header['settings'][name]}; use another path to start afresh"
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
