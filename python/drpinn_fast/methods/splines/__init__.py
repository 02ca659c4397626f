"""Least-squares collocation of a PDE in cubic B-splines, window by window in time."""

import functools

from drpinn_fast.methods.attempts import Attempts
from drpinn_fast.methods.interface import Method
from drpinn_fast.methods.splines.defaults import settings_for
from drpinn_fast.methods.splines.marching import SplineMarching
from drpinn_fast.models.splines import SplineTrial

METHOD = Method(settings_for, functools.partial(Attempts, SplineMarching), SplineTrial)
