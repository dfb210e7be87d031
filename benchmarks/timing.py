"""Measure time and peak memory, and run functions in fresh processes."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median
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


def median_of(run: Callable[[], T], budget: float = REPEAT_SECONDS, max_runs: float = MAX_RUNS) -> tuple[float, T]:
    """Return the median seconds of a few calls, and the last result. A slow call is made once, so compile first."""
    times: list[float] = []
    while not times or (len(times) < max_runs and sum(times) <= budget):
        seconds, result = timed(run)
        times.append(seconds)
    return median(times), result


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
