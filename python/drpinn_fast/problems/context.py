"""Keeps the caller's torch settings out of the solver, which works on the CPU in its own dtypes."""

import contextlib
import functools
from collections.abc import Iterator

import torch
from threadpoolctl import ThreadpoolController

_thread_pools = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def plain_torch() -> Iterator[None]:
    """Turns autocast off and makes the CPU the default device. It also serves as a decorator."""
    with contextlib.ExitStack() as stack:
        if torch.is_autocast_enabled("cpu"):
            stack.enter_context(torch.autocast("cpu", enabled=False))
        # A device context slows every torch call, so it is entered only to undo another.
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        yield


@contextlib.contextmanager
def solver_torch() -> Iterator[None]:
    """Does what `plain_torch` does, and undoes `no_grad` and `inference_mode`."""
    with plain_torch(), torch.inference_mode(False), torch.enable_grad():
        yield


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """SciPy's BLAS threads would spin against torch's."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield
