"""Exact, differentiable convex projections, and a neural solver for differential inclusions."""

import importlib as _importlib
import typing as _typing

from drpinn_fast.ops.faults import InvalidSetError as InvalidSetError
from drpinn_fast.programs import *  # noqa: F403
from drpinn_fast.sets import *  # noqa: F403

__version__ = "0.1.0"

# `solve` is a function and also a folder. Python binds a folder's name when it first imports it,
# and never again, so that is done here and undone. It loads nothing but the folder's docstring.
_importlib.import_module("drpinn_fast.solve")
globals().pop("solve", None)

if _typing.TYPE_CHECKING:
    from drpinn_fast._solver import *  # noqa: F403
else:
    # The solver loads on first use, so that a model with a projection in it never pays for it.
    def __getattr__(name: str) -> _typing.Any:
        if name == "__all__":
            return [name for name in __dir__() if not name.startswith("_")]
        if name == "examples":
            return _importlib.import_module("drpinn_fast.examples")
        if name.startswith("_") or name not in _solver_names():
            raise AttributeError(f"module 'drpinn_fast' has no attribute {name!r}")
        return _solver_names()[name]

    def __dir__() -> list[str]:
        sets, programs = (
            _importlib.import_module(f"drpinn_fast.{n}") for n in ("sets", "programs")
        )
        return [
            *sets.__all__,
            *programs.__all__,
            *_solver_names(),
            "InvalidSetError",
            "__version__",
        ]

    def _solver_names() -> dict[str, _typing.Any]:
        names = vars(_importlib.import_module("drpinn_fast._solver"))
        return {name: value for name, value in names.items() if not name.startswith("_")}
