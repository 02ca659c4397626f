"""Chooses the extension module, and the number of threads that it may use."""

import importlib
import importlib.util
import multiprocessing
import os
from typing import TYPE_CHECKING, Any

import torch  # before the extension, which then shares torch's OpenMP runtime

ISA_VARIABLE = "DRPINN_ISA"


def _load(name: str) -> Any:
    return importlib.import_module(f"{__package__}._native_{name}")


def _is_built(name: str) -> bool:
    return importlib.util.find_spec(f"{__package__}._native_{name}") is not None


available_instruction_sets: list[str] = [*filter(_is_built, _load("baseline").instruction_sets())]
instruction_set = os.environ.get(ISA_VARIABLE) or available_instruction_sets[-1]
if instruction_set not in available_instruction_sets:
    raise ImportError(
        f"{ISA_VARIABLE} is {instruction_set!r}, but this CPU runs only "
        + ", ".join(available_instruction_sets)
    )

if TYPE_CHECKING:
    from drpinn_fast.ops import _native as cpu
else:
    cpu = _load(instruction_set)

cuda = _load("cuda") if _is_built("cuda") else None
library = torch.library.Library("drpinn_fast", "DEF")
# For ops that wait for the device, so that an invalid set raises at the call.
WAITS = (torch.Tag.cudagraph_unsafe,)

_FORKED_WITHOUT_EXEC = 0x40  # Linux's PF_FORKNOEXEC


def _was_forked() -> bool:
    """Whether this process is a fork from before our import, which no hook of ours has seen."""
    try:
        with open("/proc/self/stat", "rb") as file:
            # The flags are the seventh field after the command's name, which may hold anything.
            if int(file.read().rpartition(b")")[2].split()[6]) & _FORKED_WITHOUT_EXEC:
                return True
    except (OSError, ValueError, IndexError):
        pass
    # Where there is no /proc, or a sandbox leaves the flags empty, a pool's worker still knows.
    is_worker = multiprocessing.parent_process() is not None
    return is_worker and multiprocessing.get_start_method(allow_none=True) == "fork"


_serial = not cpu.openmp or _was_forked()


def _stay_serial() -> None:
    # OpenMP's threads do not survive a fork, and waiting for them would hang the child.
    global _serial
    _serial = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_stay_serial)


def threads() -> int:
    return 1 if _serial else torch.get_num_threads()
