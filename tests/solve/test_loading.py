"""The solver loads late, so neither the order of imports nor torch's settings then may matter."""

import pickle
import subprocess
import sys

import pytest

import drpinn_fast as dr

EVERY_WAY_IN = """
import importlib, inspect, pickle, sys
recipe = pickle.loads(sys.stdin.buffer.read())  # as in a worker, this is the first import
import drpinn_fast as dr
found = [dr.solve]
import drpinn_fast.solve
import drpinn_fast.solve.run
importlib.reload(importlib.import_module("drpinn_fast.solve"))
from drpinn_fast import solve
found += [solve, dr.solve, pickle.loads(pickle.dumps(dr.solve))]
from drpinn_fast import *
assert all(inspect.isfunction(function) for function in [*found, solve]), found
"""

EVERY_MODULE = """
import gc, importlib, pkgutil, torch
import drpinn_fast as dr
torch.set_default_dtype(torch.float16)
with torch.inference_mode(), torch.device("meta"):
    for module in pkgutil.walk_packages(dr.__path__, "drpinn_fast."):
        if not module.name.startswith(("drpinn_fast.ops", "drpinn_fast.__main__")):
            importlib.import_module(module.name)
torch.set_default_dtype(torch.float32)
tensors = [value for value in gc.get_objects() if type(value) is torch.Tensor]
marked = [v for v in tensors if v.is_inference() or v.is_meta or v.dtype is torch.float16]
assert tensors and not marked, marked
assert dr.solve(dr.examples.linear_control()).report.converged
"""


@pytest.mark.parametrize("script", [EVERY_WAY_IN, EVERY_MODULE], ids=["order", "settings"])
def test_a_first_import(script):
    recipe = pickle.dumps(dr.Recipe(steps=3))
    run = subprocess.run([sys.executable, "-c", script], input=recipe, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()
