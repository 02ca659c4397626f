"""The benchmark. It times the problems in tests/known, so the tests need nothing from here."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))
