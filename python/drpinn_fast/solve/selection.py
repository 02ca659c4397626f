"""The list of methods, and the one place where a method is picked."""

from drpinn_fast.methods import collocation, network, splines
from drpinn_fast.methods.interface import Choices, Method, Settings
from drpinn_fast.problems import Problem
from drpinn_fast.solve import handover

METHODS = [handover.METHOD, collocation.METHOD, splines.METHOD, network.METHOD]


def select(problem: Problem, chosen: Choices) -> tuple[Method, Settings]:
    """The first method that takes the problem with these choices. The last takes any."""
    return next((m, settings) for m in METHODS if (settings := m.settings(problem, chosen)))
