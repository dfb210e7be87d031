"""Run the Triton kernels on CPU tensors, with NumPy in the place of `triton.language`.

It has only what those kernels use, runs one program after another, and needs no build. So it serves where `ptxsim`
would take too long: on large clouds, and in tests of more divergences and costs than CI has the time to compile.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
import torch

from fdiv_ot.backends import choice
from fdiv_ot.backends.triton import compiler, tuning
from fdiv_ot.backends.triton.variant import Variant, globals_of
from fdiv_ot.formulas import bind

Array: Any = np.ndarray  # a type checker would hold `Value` to NumPy's signatures


class Value(Array):
    """A tensor inside a kernel. As in Triton, `+=` and `-=` make a new one instead of changing it in place."""

    to, __iadd__, __isub__ = Array.astype, Array.__add__, Array.__sub__

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
        return array.view(Value)


class Pointer:
    """An array of offsets into a tensor's memory. Unlike on a GPU, an access past the end raises an error."""

    __array_ufunc__ = None

    def __init__(self, memory: np.ndarray, offsets: Any) -> None:
        self.memory, self.offsets = memory, offsets

    def __add__(self, offsets: Any) -> "Pointer":
        return Pointer(self.memory, self.offsets + np.asarray(offsets))

    def masked(self, values: Any, mask: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the offsets and the values where the mask is set, after broadcasting all three."""
        offsets, values, mask = np.broadcast_arrays(self.offsets, values, mask)
        return offsets[mask], values[mask]


def _value(values: Any, dtype: Any = None) -> Any:
    return np.asarray(values, dtype).view(Value)


def _load(pointer: Pointer, mask: Any = None, other: float = 0) -> Value:
    if mask is None:
        return _value(pointer.memory[pointer.offsets])
    values = pointer.memory[np.where(mask, pointer.offsets, 0)]
    return _value(np.where(mask, values, values.dtype.type(other)))


def _store(pointer: Pointer, values: Any, mask: Any = True) -> None:
    offsets, values = pointer.masked(values, mask)
    pointer.memory[offsets] = values


_program = SimpleNamespace(number=0)


def _atomic_add(pointer: Pointer, values: Any, mask: Any = True, sem: str = "acq_rel") -> Any:
    before = _load(pointer) if pointer.memory.dtype == np.int64 else None  # Only the work counters are read back.
    np.add.at(pointer.memory, *pointer.masked(values, mask))
    return before


def _reduction(function: np.ufunc) -> Callable[..., Value]:
    def reduce(values: Value, axis: int | None = None, keep_dims: bool = False) -> Value:
        return _value(function.reduce(np.asarray(values), axis, values.dtype, keepdims=keep_dims))

    return reduce


def _where(condition: Any, one: Any, other: Any) -> Value:
    return _value(np.where(condition, one, other))


LANGUAGE = SimpleNamespace(
    float32=np.float32,
    float64=np.float64,
    int1=np.bool_,
    int32=np.int32,
    int64=np.int64,
    load=_load,
    store=_store,
    atomic_add=_atomic_add,
    atomic_xchg=lambda pointer, value, sem: _store(pointer, value),
    program_id=lambda _: _value(_program.number, np.int32),
    debug_barrier=lambda: None,
    static_range=range,
    arange=lambda start, end: _value(np.arange(start, end, dtype=np.int32)),
    full=lambda shape, value, dtype: _value(np.full(shape, value, dtype)),
    zeros=lambda shape, dtype: _value(np.zeros(shape, dtype)),
    broadcast_to=lambda values, shape: _value(np.broadcast_to(values, shape)),
    fma=lambda one, other, term: one * other + term,
    dot=lambda one, other, input_precision: one @ other,
    where=_where,
    sum=_reduction(np.add),
    max=_reduction(np.fmax),
    min=_reduction(np.fmin),
    minimum=np.fmin,
    maximum=np.fmax,
    **{name: getattr(np, name) for name in ("abs", "sqrt", "cumsum", "reshape")},
)
VOCABULARY = {
    "tl": LANGUAGE,
    "range": partial(lambda *limits: (_value(k, np.int32) for k in range(*limits))),
    "where": partial(_where),  # `bind` would copy a plain function
    "maximum": np.fmax,
    "minimum": np.fmin,
    **{name: getattr(np, name) for name in ("sqrt", "exp", "expm1", "log", "log1p")},
}


def _bound(function: Any, names: dict[str, Any]) -> Any:
    return bind(function, VOCABULARY | names, lambda helper: helper) if callable(function) else function


def _formulas(owner: Any) -> SimpleNamespace:
    return SimpleNamespace(**{name: _bound(getattr(owner, name, None), {}) for name in compiler.FORMULAS})


@cache
def _kernel(chunk: int, function: Callable[..., None], variant: Variant | None = None, warps: int = 0) -> Any:
    return _bound(function, globals_of(variant, _formulas) | {"CHUNK": chunk})


def _argument(value: Any) -> Any:
    """Convert a kernel's argument as Triton does: a tensor to a pointer, and a number to an int32."""
    if isinstance(value, tuple):
        return type(value)(*map(_argument, value))
    if not isinstance(value, torch.Tensor):
        return _value(value, np.int32)
    length = value.untyped_storage().nbytes() // value.element_size() - int(value.storage_offset())
    return Pointer(value.as_strided((length,), (1,)).numpy(), 0)


@contextmanager
def emulating(chunk: int = tuning.FOR_ALL_PAIRS.chunk) -> Iterator[None]:
    """Let `backend="triton"` take CPU tensors.

    `chunk` replaces the tuned one. A longer one is quicker here, and visits are counted in the same way.
    """

    def launch(kernel: Any, programs: int, device: torch.device, *arguments: Any, **keywords: Any) -> None:
        positional = list(map(_argument, arguments))
        named = {name: _argument(value) for name, value in keywords.items()}
        with np.errstate(all="ignore"):
            for _program.number in range(programs):
                kernel(*positional, **named)

    with ExitStack() as stack:
        stack.enter_context(mock.patch.multiple(compiler, kernel=partial(_kernel, chunk), launch=launch))
        stack.enter_context(mock.patch.object(choice, "_triton_obstacle", lambda device: ""))
        yield
