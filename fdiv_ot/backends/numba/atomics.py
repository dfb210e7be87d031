"""Counters that threads share."""

from typing import Any

from numba import types

from .lanes import intrinsic

# A run's tickets: the next task, a flag that tells the kernel to give up, the number of finished tasks, and the
# address of the system's function for a short sleep.
NEXT, STOP, FINISHED, SLEEP = range(4)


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
