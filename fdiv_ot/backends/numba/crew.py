"""How idle threads help with one item's work.

The item's thread posts a *task* with some parts on a board, claims parts itself like any helper, and waits for the
last. It never waits for a helper to turn up, so no thread that is late holds up the work.

A task is `task(job, thread, tickets, item, part)`, given a reference to the job. Tasks are called by address. So
each is compiled by itself, when it is first needed, and the loop that posts them serves every divergence and cost.
"""

import platform
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from .atomics import SLEEP, STOP, add, read, write
from .lanes import INDEX, intrinsic
from .references import Reference

UNCLAIMED, UNFINISHED, TASK = range(3)
BOARD = 8  # counters to a board, which fill one cache line
# A thread that has found nothing to do this many times naps between looks, for so many microseconds.
SPINS = 4000
NAP = 50


def task_signature(job: types.Type, tickets: types.Type) -> tuple[types.Type, ...]:
    return Reference(job), types.int64, tickets, types.int64, types.int64


@intrinsic
def perform(_: Any, task: Any, job: Any, thread: Any, tickets: Any, item: Any, part: Any) -> Any:
    kinds = task_signature(job.target, tickets)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention = context.call_conv
        function = builder.inttoptr(values[0], convention.get_function_type(types.none, kinds).as_pointer())
        status, _ = convention.call_function(builder, function, types.none, kinds, values[1:])
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(types.int64, *kinds), emit


@intrinsic
def _sleep(_: Any, address: Any, duration: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.call(builder.inttoptr(values[0], ir.FunctionType(INDEX, [INDEX]).as_pointer()), values[1:])
        return context.get_dummy_value()

    return types.none(types.int64, types.int32), emit


@intrinsic
def _pause(_: Any) -> Any:
    """Tell the processor that this is a waiting loop, so that another thread on the same core runs at full speed."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if platform.machine().lower() in ("x86_64", "amd64"):
            kind = ir.FunctionType(ir.VoidType(), [])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse2.pause"), [])
        return context.get_dummy_value()

    return types.none(), emit


def share(job: Any, thread: int, tickets: np.ndarray, item: int, board: np.ndarray, task: int, parts: int) -> None:
    """Have all parts of a task done."""
    write(board, TASK, task)
    write(board, UNFINISHED, parts)
    write(board, UNCLAIMED, parts)
    assist(job, thread, tickets, item, board)
    spins = 0
    while read(board, UNFINISHED) > 0 and not read(tickets, STOP):
        spins = rest(tickets, spins)


def assist(job: Any, thread: int, tickets: np.ndarray, item: int, board: np.ndarray) -> bool:
    """Do the parts that are left on a board. Returns whether there were any."""
    helped = False
    while read(board, UNCLAIMED) > 0:
        part = add(board, UNCLAIMED, -1) - 1
        if part >= 0:
            perform(read(board, TASK), job, thread, tickets, item, part)
            add(board, UNFINISHED, -1)
            helped = True
    return helped


def rest(tickets: np.ndarray, spins: int) -> int:
    """Count one more idle turn."""
    if spins < SPINS:
        _pause()
    else:
        _sleep(tickets[SLEEP], NAP)
    return spins + 1
