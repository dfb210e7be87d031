"""The worker pool inside a kernel, through which idle threads help with another thread's item.

Each item has a *job slot*. The thread that leads the item posts a *task* of several parts there, claims parts like any
other worker, and waits until the last is finished. It never waits for a worker to arrive, so a late thread delays
nothing.

A task is a function `task(job, thread, counters, item, part)`, where `job` is a reference. Tasks are called by address.
So each is compiled by itself when it is first needed, and the loop that posts them serves every divergence and cost.
"""

import platform
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from ..tuning import IDLE_SLEEP_MICROSECONDS, IDLE_SPINS
from .atomics import SLEEP_FUNCTION, STOP, atomic_load, atomic_store, fetch_add
from .lanes import INDEX, intrinsic
from .references import Reference

# A job slot holds the numbers of unclaimed and of unfinished parts, and the address of the task. If the leaders
# have jobs of their own, it holds the job's address too.
UNCLAIMED, UNFINISHED, TASK, JOB = range(4)
SLOT_SIZE = 8  # in int64, so that a slot is as long as a cache line


def task_signature(job: types.Type, counters: types.Type) -> tuple[types.Type, ...]:
    return Reference(job), types.int64, counters, types.int64, types.int64


@intrinsic
def call_task(_: Any, task: Any, job: Any, thread: Any, counters: Any, item: Any, part: Any) -> Any:
    """Call the task at the address `task` on this thread, and pass on any exception that it raises.

    `job` is a reference, or the address that one points to.
    """
    kinds = job, types.int64, counters, types.int64, types.int64

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention = context.call_conv
        function = builder.inttoptr(values[0], convention.get_function_type(types.none, kinds).as_pointer())
        status, _ = convention.call_function(builder, function, types.none, kinds, values[1:])
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(types.int64, *kinds), emit


@intrinsic
def call_formula(_: Any, address: Any, value: Any) -> Any:
    """Call the kernel at this address, which maps a float to a float and raises nothing."""
    kind = types.float64

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        function = builder.inttoptr(values[0], context.call_conv.get_function_type(kind, (kind,)).as_pointer())
        return context.call_conv.call_function(builder, function, kind, (kind,), values[1:])[1]

    return kind(types.int64, kind), emit


@intrinsic
def _sleep(_: Any, address: Any, duration: Any) -> Any:
    """Call the C function at `address`, which sleeps for `duration` microseconds."""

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


def run_task(job: Any, thread: int, counters: np.ndarray, item: int, slot: np.ndarray, task: int, parts: int) -> None:
    """Post a task in an item's job slot, work on it, and return when all its parts are finished."""
    if parts == 1:  # On a small problem, the atomic operations would take as long as the task.
        call_task(task, job, thread, counters, item, 0)
        return
    atomic_store(slot, TASK, task)
    atomic_store(slot, UNFINISHED, parts)
    atomic_store(slot, UNCLAIMED, parts)
    take_parts(job, thread, counters, item, slot)
    spins = 0
    while atomic_load(slot, UNFINISHED) > 0 and not atomic_load(counters, STOP):
        spins = back_off(counters, spins)


def take_parts(job: Any, thread: int, counters: np.ndarray, item: int, slot: np.ndarray) -> bool:
    """Claim and run the parts that are left in a job slot. Return whether there were any."""
    helped = False
    while atomic_load(slot, UNCLAIMED) > 0:
        part = fetch_add(slot, UNCLAIMED, -1) - 1
        if part >= 0:
            call_task(atomic_load(slot, TASK), job, thread, counters, item, part)
            fetch_add(slot, UNFINISHED, -1)
            helped = True
    return helped


def take_parts_of_own_job(thread: int, counters: np.ndarray, slot: np.ndarray) -> bool:
    """Claim and run the parts of a leader's own job of one item, which cannot change while a claimed part is open."""
    helped = False
    while atomic_load(slot, UNCLAIMED) > 0:
        part = fetch_add(slot, UNCLAIMED, -1) - 1
        if part >= 0:
            call_task(atomic_load(slot, TASK), atomic_load(slot, JOB), thread, counters, 0, part)
            fetch_add(slot, UNFINISHED, -1)
            helped = True
    return helped


def back_off(counters: np.ndarray, spins: int) -> int:
    """Wait briefly, by spinning at first and by sleeping later. Return the count of idle turns, plus one."""
    if spins < IDLE_SPINS:
        _pause()
    else:
        _sleep(counters[SLEEP_FUNCTION], IDLE_SLEEP_MICROSECONDS)
    return spins + 1
