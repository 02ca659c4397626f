"""Exact, differentiable convex projections, and a neural solver for differential inclusions."""

import importlib
from typing import TYPE_CHECKING, Any

from drpinn_fast import sets
from drpinn_fast.ops.faults import InvalidSetError as InvalidSetError
from drpinn_fast.sets import *  # noqa: F403

__version__ = "0.1.0"

# The solver loads on first use, so that a model with a projection in it never pays for it.
_LAZY = {
    "problems": "DifferentialInclusion ParabolicInclusion",
    "reference.splitting": "relay_flow",
    "reference.stepping": "time_step",
    "training.ansatz": "Endpoints HeatLift InitialValue Penalty",
    "training.levenberg": "LevenbergMarquardt",
    "training.loop": "solve",
    "training.networks": "MLP",
    "training.recipe": "Recipe",
    "training.report": "Report",
    "training.residuals": "DistanceResidual GraphResidual",
    "training.samplers": "Equispaced FrontFocused Points ResidualBased Stratified Uniform",
    "training.schedules": "LinearDecay Staircase",
    "training.soap": "SOAP",
    "training.solution": "Solution load",
}
_HOME = {name: module for module, names in _LAZY.items() for name in names.split()}

__all__ = [*sets.__all__, *_HOME, "InvalidSetError", "examples"]  # noqa: PLE0604

if TYPE_CHECKING:
    from drpinn_fast._solver_names import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        if name == "examples":
            return importlib.import_module("drpinn_fast.examples")
        if name not in _HOME:
            raise AttributeError(f"module 'drpinn_fast' has no attribute {name!r}")
        value = globals()[name] = getattr(importlib.import_module(f"drpinn_fast.{_HOME[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
