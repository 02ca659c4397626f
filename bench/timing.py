"""Times contenders in turn, so that a noisy moment does not fall on one of them alone."""

import contextlib
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import loky
import torch
from threadpoolctl import threadpool_limits

Key = TypeVar("Key")
HOPELESS = 3  # a peer that is this many times slower than another is timed once
WRONG = 1e-4  # a peer that is this far off is listed, but is not the one to beat


def once(run: Callable[[], Any], calls: int = 1) -> float:
    began = time.perf_counter()
    for _ in range(calls):
        run()
    return (time.perf_counter() - began) / calls


def race(
    contenders: Mapping[Key, Callable[[], Any]], rounds: int = 5, turn: float = 0.03
) -> dict[Key, float]:
    """The best seconds a call of each, after a call to warm up. A turn is in seconds."""
    best = {key: min(once(run), once(run)) for key, run in contenders.items()}
    for _ in range(rounds):
        for key, run in contenders.items():
            calls = max(1, int(0.003 / best[key]))
            bursts = max(1, int(turn / (calls * best[key])))
            best[key] = min(best[key], *(once(run, calls) for _ in range(bursts)))
    return best


def _pin(cores: set[int]) -> None:
    for thread in os.listdir("/proc/self/task"):
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread), cores)


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """One thread for all who take the setting, and one core for a peer that does not."""
    threads, cores = torch.get_num_threads(), os.sched_getaffinity(0)
    torch.set_num_threads(1)
    _pin({min(cores)})
    try:
        with threadpool_limits(1):
            yield
    finally:
        _pin(cores)
        torch.set_num_threads(threads)


def on_each_core(job: Callable[[Key], Any], arguments: Iterable[Key]) -> Iterator[Any]:
    """Long jobs side by side, each in one thread."""
    with loky.ProcessPoolExecutor(loky.cpu_count(), env={"OMP_NUM_THREADS": "1"}) as pool:
        yield from pool.map(job, arguments)


def check(holds: Any, what: str) -> None:
    if not holds:
        raise SystemExit(f"wrong answer: {what}")
