"""Atomic operations on the elements of an int64 array that threads share."""

from typing import Any

from numba import types

from .lanes import intrinsic

# The threads of one run of a kernel share an array of `counters`. It holds the next unclaimed unit of work, a flag that
# tells the kernel to give up, the number of finished units, and the address of the system's function for a short sleep.
NEXT, STOP, FINISHED, SLEEP_FUNCTION = range(4)


def _counter(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, values[0]).data, [values[1]])


@intrinsic
def fetch_add(_: Any, counters: Any, index: Any, amount: Any) -> Any:
    """Add to a counter, and return its previous value."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", _counter(context, builder, signature, values), values[2], "acq_rel")

    return types.int64(counters, types.intp, types.int64), emit


@intrinsic
def atomic_store(_: Any, counters: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw("xchg", _counter(context, builder, signature, values), values[2], "acq_rel")

    return types.int64(counters, types.intp, types.int64), emit


@intrinsic
def atomic_load(_: Any, counters: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_counter(context, builder, signature, values), "acquire", 8, typ=values[1].type)

    return types.int64(counters, types.intp), emit
