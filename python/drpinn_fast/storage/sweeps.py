"""The names of a sweep's files."""

import hashlib
import json
import re
from collections.abc import Iterator

from drpinn_fast.storage.description import Fields
from drpinn_fast.storage.migrations import EDITIONS


def file_names(names: list[str], recipe: Fields) -> Iterator[str]:
    """Today's name for a run, and then those that earlier releases gave it."""
    readable = "-".join(re.sub(r"[^A-Za-z0-9.=]+", "_", name)[:40] for name in names)
    for edition in EDITIONS.values():
        key = json.dumps(edition.run_key(names, recipe), sort_keys=True)
        yield f"{readable.lstrip('.')}-{hashlib.sha256(key.encode()).hexdigest()[:12]}.safetensors"
