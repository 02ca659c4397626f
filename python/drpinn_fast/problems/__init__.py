"""What is to be solved. Nothing here knows of networks."""

from typing import TypeAlias

from drpinn_fast.problems.ordinary import DifferentialInclusion
from drpinn_fast.problems.parabolic import ParabolicInclusion

Problem: TypeAlias = DifferentialInclusion | ParabolicInclusion

__all__ = ["DifferentialInclusion", "ParabolicInclusion", "Problem"]
