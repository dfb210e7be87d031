"""Run a kernel on as many threads as torch may use and the machine can run.

Kernels release the GIL, and their threads claim units of work from an atomic counter. Short kernels borrow torch's own
OpenMP workers: those spin for milliseconds after every torch operation, so any other thread would compete with them for
a core. Long ones run on Python threads, while the caller waits where it can take a Ctrl-C.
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

from ..compiler import prepare
from ..tuning import MIN_INTERRUPTIBLE_WORK, MIN_THREADED_WORK, WAKE_SECONDS
from .atomics import STOP

ThreadBody = Callable[[int], None]  # what one thread runs, given its number


def cores() -> int:
    """Return the number of threads that torch may use, but no more than can run at once."""
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(torch.get_num_threads(), available or 1)


def new_counters() -> np.ndarray:
    """Return the counters for one run of a kernel, as `atomics` lays them out."""
    return np.array([0, 0, 0, _SLEEP], np.int64)


def run(kernel: Callable[..., None], max_threads: int, work: float, *arguments: Any) -> None:
    """Call `kernel(thread, counters, *arguments)` once on each of at most `max_threads` threads.

    `work` is an estimate, in SIMD vectors of pairs. It decides whether to use threads, and of which kind.
    """
    counters = new_counters()
    prepare(kernel, 0, counters, *arguments)
    threads = min(cores(), max_threads) if max_threads > 1 and work > MIN_THREADED_WORK else 1

    def body(thread: int) -> None:
        try:
            kernel(thread, counters, *arguments)
        except BaseException:
            counters[STOP] = 1  # or the others might wait for this one's task
            raise

    if work > MIN_INTERRUPTIBLE_WORK or (threads > 1 and _openmp is None):
        _on_python_threads(body, threads, counters)
    elif threads > 1:
        _on_torch_workers(body, threads)
    else:
        body(0)


def _on_python_threads(body: ThreadBody, threads: int, counters: np.ndarray) -> None:
    """Run `body` on Python threads and wait for them. On a Ctrl-C, tell the kernel to stop."""
    futures = []
    try:
        for thread in range(threads):
            futures.append(_executor(os.getpid()).submit(body, thread))
        while wait(futures, WAKE_SECONDS).not_done:
            pass
    finally:
        counters[STOP] = 1
        wait(futures)
    for future in futures:
        future.result()


@cache
def _executor(process: int) -> ThreadPoolExecutor:
    """Return the threads of the process with this id. A forked process needs its own."""
    return ThreadPoolExecutor(os.cpu_count(), "fdiv_ot")


def _on_torch_workers(body: ThreadBody, threads: int) -> None:
    """Run `body` in an OpenMP parallel region, with the caller as thread 0."""
    numbers, errors = count(1), []

    def worker() -> None:
        try:
            body(next(numbers))
        except Exception as error:  # it cannot travel through C
            errors.append(error)

    assert _openmp is not None
    _openmp.GOMP_parallel_start(_call, ctypes.py_object(worker), threads)
    try:
        body(0)
    finally:
        _openmp.GOMP_parallel_end()
    if errors:
        raise errors[0]


@ctypes.CFUNCTYPE(None, ctypes.py_object)
def _call(function: Callable[[], None]) -> None:
    function()


def _find_openmp() -> ctypes.CDLL | None:
    """Return the OpenMP runtime that torch is linked to, if it has GNU OpenMP's entry points."""
    try:
        library = ctypes.CDLL(torch._C.__file__)
    except OSError:
        return None
    return library if hasattr(library, "GOMP_parallel_start") else None


def _forget_openmp() -> None:
    """Stop using OpenMP after a fork. Its workers do not survive one, and it would wait for them for ever."""
    global _openmp
    _openmp = None


def _find_sleep() -> int:
    """Return the address of `usleep`. Windows cannot sleep for microseconds, so there a thread only yields."""
    function = ctypes.CDLL("kernel32").SwitchToThread if os.name == "nt" else ctypes.CDLL(None).usleep
    return ctypes.cast(function, ctypes.c_void_p).value or 0


_SLEEP = _find_sleep()
_openmp = _find_openmp()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_openmp)
