"""Runs tasks on local processes or on a Dask cluster, and yields each answer as it arrives."""

import contextlib
import multiprocessing
import os
import queue
import threading
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle
import loky
import torch

Answers = Iterator[tuple[int, bytes | str]]  # a task's index, and its result or why it has none

_one_at_a_time = threading.Lock()  # torch's thread count and default generator are per process


def _perform(task: bytes, threads: int | None) -> bytes | str:
    with _one_at_a_time:
        if threads is None:
            from distributed import get_worker

            threads = get_worker().state.nthreads
        torch.set_num_threads(threads)
        try:
            return cloudpickle.loads(task)()
        except Exception as error:
            return _worded(error)


def _worded(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def on_processes(tasks: list[bytes], workers: int | None) -> Answers:
    """Each process has a pool of its own, since a pool fails as a whole when one of them dies."""
    cores = torch.get_num_threads()
    count = min(workers or cores, len(tasks))
    pools: list[Any] = []
    idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threads, (lifeline, held) = max(1, cores // count), multiprocessing.Pipe(duplex=False)

    def attend(task: bytes) -> bytes | str:
        try:
            pool = idle.get_nowait()
        except queue.Empty:
            env = {"OMP_NUM_THREADS": str(threads)}
            pool = loky.ProcessPoolExecutor(
                1, initializer=_follow_parent, initargs=(lifeline,), env=env
            )
            pools.append(pool)
        try:
            answer = pool.submit(_perform, task, threads).result()
        except loky.BrokenProcessPool:
            return "its process died, perhaps for lack of memory"
        idle.put(pool)
        return answer

    attendants, is_cut_short = ThreadPoolExecutor(count), True
    try:
        futures = {attendants.submit(attend, task): index for index, task in enumerate(tasks)}
        for future in as_completed(futures):
            yield futures[future], future.result()
        is_cut_short = False
    finally:
        attendants.shutdown(wait=False, cancel_futures=True)
        for pool in pools:
            pool.shutdown(kill_workers=is_cut_short)
        held.close()


def _follow_parent(lifeline: Connection) -> None:
    """Ends this worker if its parent is killed, which closes the other end of the pipe."""

    def watch() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def on_cluster(tasks: list[bytes], client: Any) -> Answers:
    """`client` is a Dask client or a scheduler's address. Dask reruns what a lost worker held."""
    try:
        import distributed
    except ImportError:
        raise ValueError("a cluster needs Dask: install the extra, drpinn-fast[dask]") from None
    if isinstance(client, str):
        with distributed.Client(client, set_as_default=False) as connected:
            yield from on_cluster(tasks, connected)
        return
    keys = {f"drpinn-{uuid.uuid4().hex}": index for index in range(len(tasks))}
    futures = [client.submit(_perform, tasks[i], None, key=key) for key, i in keys.items()]
    try:
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                answer = future.result()
            except Exception as error:
                answer = _worded(error)
            yield keys[future.key], answer
    finally:
        client.cancel(futures)
