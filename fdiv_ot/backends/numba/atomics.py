"""Counters that threads share, and on them a way for idle threads to help with one item's rows.

The item's thread *posts* its parts on a board, claims them itself like any helper, and waits for the last.
It never waits for a helper to turn up, so the number of threads changes neither progress nor results.
"""

from typing import Any

import numpy as np
from numba import types

from .lanes import intrinsic

# A run's tickets: the next task, a flag that tells the kernel to give up, and the number of finished tasks.
NEXT, STOP, FINISHED = range(3)
UNCLAIMED, UNFINISHED = range(2)
BOARD = 8  # counters to a board, which fill one cache line


def _counter(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, values[0]).data, [values[1]])


@intrinsic
def add(_: Any, counters: Any, index: Any, amount: Any) -> Any:
    """Add to a counter and return what it was."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", _counter(context, builder, signature, values), values[2], "acq_rel")

    return types.int64(counters, types.intp, types.int64), emit


@intrinsic
def write(_: Any, counters: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw("xchg", _counter(context, builder, signature, values), values[2], "acq_rel")

    return types.int64(counters, types.intp, types.int64), emit


@intrinsic
def read(_: Any, counters: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_counter(context, builder, signature, values), "acquire", 8, typ=values[1].type)

    return types.int64(counters, types.intp), emit


def post(board: np.ndarray, parts: int) -> None:
    write(board, UNFINISHED, parts)
    write(board, UNCLAIMED, parts)


def claim(board: np.ndarray) -> int:
    """The number of a part, or a negative one if none is left."""
    return add(board, UNCLAIMED, -1) - 1 if read(board, UNCLAIMED) > 0 else -1


def finish(board: np.ndarray) -> None:
    add(board, UNFINISHED, -1)


def wait(board: np.ndarray, tickets: np.ndarray) -> None:
    while read(board, UNFINISHED) > 0 and not read(tickets, STOP):
        pass
