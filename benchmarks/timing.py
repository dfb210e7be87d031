"""Measure time and peak memory, and run functions in fresh processes."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import torch

T = TypeVar("T")

MAX_RUNS = 30
REPEAT_SECONDS = 2.0  # No further run starts once this much time has gone into one measurement.


def timed(run: Callable[[], T]) -> tuple[float, T]:
    """Return the seconds that one call takes, GPU work included, and its result."""
    _synchronize()
    start = time.perf_counter()
    result = run()
    _synchronize()
    return time.perf_counter() - start, result


def best_of(run: Callable[[], T], budget: float = REPEAT_SECONDS) -> tuple[float, T]:
    """Return the seconds and result of the quickest of a few calls. A slow call is made once, so compile first."""
    best = timed(run)
    spent = best[0]
    for _ in range(MAX_RUNS - 1):
        if spent > budget:
            break
        latest = timed(run)
        spent += latest[0]
        best = min(best, latest, key=lambda pair: pair[0])
    return best


def peak_memory() -> int:
    """Return the most bytes that this process has held resident."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, ru_maxrss starts from the parent's peak.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def in_subprocess(function: Callable[..., T], *arguments: Any) -> T:
    """Call a module-level function in a new interpreter, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _synchronize() -> None:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
