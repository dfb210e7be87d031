"""Run a kernel on as many threads as torch may use.

Numba's own thread pools clash with torch's and with `fork`, so kernels release the GIL and run on Python
threads. They share out their tasks by drawing tickets from a counter.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
import torch

# Work is counted in tiles of eight pairs. Below the first figure, waking a thread costs more than it saves.
# Above the second, the calling thread only waits, so that it can take a Ctrl-C.
WORTH_A_THREAD = 20_000
WORTH_WATCHING = 20_000_000


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="fdiv_ot")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run(kernel: Callable[..., None], tasks: int, work: float, *arguments: Any) -> None:
    """Call `kernel(thread, tickets, *arguments)` once on each thread.

    `tickets[0]` is the next task, and `tickets[1]` turns non-zero when the kernel should give up.
    """
    tickets = np.zeros(2, np.int64)
    threads = min(torch.get_num_threads(), tasks) if work > WORTH_A_THREAD else 1
    watching = work > WORTH_WATCHING
    others = [_pool().submit(kernel, k, tickets, *arguments) for k in range(0 if watching else 1, threads)]
    try:
        if not watching:
            kernel(0, tickets, *arguments)
        for other in others:
            if watching or not other.cancel():
                other.result()
    finally:
        tickets[1] = 1
