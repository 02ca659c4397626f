"""The three problems of the paper, each with its published recipe."""

from drpinn_fast.examples.control import linear_control, linear_control_recipe
from drpinn_fast.examples.ellipse import rotating_ellipse, rotating_ellipse_recipe
from drpinn_fast.examples.heat_relay import relay, relay_recipe

__all__ = [
    "linear_control",
    "linear_control_recipe",
    "relay",
    "relay_recipe",
    "rotating_ellipse",
    "rotating_ellipse_recipe",
]
