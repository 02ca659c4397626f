import os

# The tests run side by side, so each takes one thread; subprocesses inherit it.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "Agg"
