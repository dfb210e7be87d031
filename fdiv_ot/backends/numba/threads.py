"""Run a kernel on as many threads as torch may use and the machine can run.

Kernels release the GIL and share out their tasks by drawing tickets from a counter. Short ones borrow torch's
own OpenMP workers: those spin for milliseconds after every torch operation, so any other thread would have to
fight them for a core. Long ones run on Python threads, while the caller waits where it can take a Ctrl-C.
"""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import count
from typing import Any

import numpy as np
import torch

from .atomics import STOP
from .compiler import prepare

# Work is counted in tiles of eight pairs. Below the first figure, a second thread costs more than it saves.
WORTH_A_THREAD = 20_000
WORTH_WATCHING = 20_000_000
# On Windows, only a wait that ends takes a Ctrl-C.
WAKING_SECONDS = 0.2

Share = Callable[[int], None]  # one thread's part of a run, given the thread's number


def cores() -> int:
    """As many threads as torch may use, but no more than can run at once."""
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(torch.get_num_threads(), available or 1)


def new_tickets() -> np.ndarray:
    return np.array([0, 0, 0, _SLEEP], np.int64)


def run(kernel: Callable[..., None], most: int, work: float, *arguments: Any) -> None:
    """Call `kernel(thread, tickets, *arguments)` once on each of at `most` threads; `atomics` names the tickets."""
    tickets = new_tickets()
    prepare(kernel, 0, tickets, *arguments)
    threads = min(cores(), most) if most > 1 and work > WORTH_A_THREAD else 1

    def share(thread: int) -> None:
        try:
            kernel(thread, tickets, *arguments)
        except BaseException:
            tickets[STOP] = 1  # or the others might wait for this one's task
            raise

    if work > WORTH_WATCHING or (threads > 1 and _openmp is None):
        _on_own_workers(share, threads, tickets)
    elif threads > 1:
        _on_torch_workers(share, threads)
    else:
        share(0)


def _on_own_workers(share: Share, threads: int, tickets: np.ndarray) -> None:
    futures = []
    try:
        for thread in range(threads):
            futures.append(_pool(os.getpid()).submit(share, thread))
        while wait(futures, WAKING_SECONDS).not_done:
            pass
    finally:
        tickets[STOP] = 1
        wait(futures)
    for future in futures:
        future.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked process needs one of its own."""
    return ThreadPoolExecutor(os.cpu_count(), "fdiv_ot")


def _on_torch_workers(share: Share, threads: int) -> None:
    numbers, errors = count(1), []

    def worker() -> None:
        try:
            share(next(numbers))
        except Exception as error:  # it cannot travel through C
            errors.append(error)

    assert _openmp is not None
    _openmp.GOMP_parallel_start(_call, ctypes.py_object(worker), threads)
    try:
        share(0)
    finally:
        _openmp.GOMP_parallel_end()
    if errors:
        raise errors[0]


@ctypes.CFUNCTYPE(None, ctypes.py_object)
def _call(function: Callable[[], None]) -> None:
    function()


def _find_openmp() -> ctypes.CDLL | None:
    """The runtime that torch is linked to, if it has GNU OpenMP's entry points."""
    try:
        library = ctypes.CDLL(torch._C.__file__)
    except OSError:
        return None
    return library if hasattr(library, "GOMP_parallel_start") else None


def _forget_openmp() -> None:
    """Its workers do not survive a fork, and it would wait for them for ever."""
    global _openmp
    _openmp = None


def _find_sleep() -> int:
    """Windows cannot sleep for microseconds, so there a thread only gives way."""
    function = ctypes.CDLL("kernel32").SwitchToThread if os.name == "nt" else ctypes.CDLL(None).usleep
    return ctypes.cast(function, ctypes.c_void_p).value or 0


_SLEEP = _find_sleep()
_openmp = _find_openmp()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_openmp)
