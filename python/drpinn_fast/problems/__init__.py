"""What is to be solved. Nothing here knows of networks."""

from drpinn_fast.problems.base import Problem
from drpinn_fast.problems.ordinary import DifferentialInclusion
from drpinn_fast.problems.parabolic import ParabolicInclusion
from drpinn_fast.problems.spatial import SpatialProblem

__all__ = ["DifferentialInclusion", "ParabolicInclusion", "Problem", "SpatialProblem"]
