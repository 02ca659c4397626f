"""Direct collocation for the control and the fitting of an ordinary inclusion."""

from drpinn_fast.methods.collocation.defaults import settings_for
from drpinn_fast.methods.collocation.search import DirectCollocation
from drpinn_fast.methods.interface import Method
from drpinn_fast.models.paths import PathTrial

METHOD = Method(settings_for, DirectCollocation, PathTrial)
