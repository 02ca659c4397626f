"""Quadratic and linear programmes over sets."""

from drpinn_fast.programs.call import minimize
from drpinn_fast.programs.optimum import Optimum, Outcome
from drpinn_fast.programs.soft import Soft

__all__ = ["Optimum", "Outcome", "Soft", "minimize"]
