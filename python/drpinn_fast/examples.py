"""The three problems of the paper, each with its published recipe."""

from drpinn_fast.paper.control import linear_control, linear_control_recipe
from drpinn_fast.paper.ellipse import rotating_ellipse, rotating_ellipse_recipe
from drpinn_fast.paper.heat_relay import relay, relay_recipe

__all__ = [
    "linear_control",
    "linear_control_recipe",
    "relay",
    "relay_recipe",
    "rotating_ellipse",
    "rotating_ellipse_recipe",
]
