"""Run the Triton kernels on CPU tensors, with NumPy in the place of `triton.language`.

It has only what those kernels use, and is many times quicker than Triton's interpreter. So work can be counted
at real sizes. With several programs at once, each is a thread, and they take turns at every atomic operation.
"""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
import torch

from fdiv_ot.backends import choice
from fdiv_ot.backends.triton import compiler, job, workspace
from fdiv_ot.formulas import bind

Array: Any = np.ndarray  # a type checker would hold `Block` to NumPy's signatures


class Block(Array):
    """A value in a kernel. As there, arithmetic makes a new one."""

    to, __iadd__, __isub__ = Array.astype, Array.__add__, Array.__sub__

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
        return array.view(Block)


class Pointer:
    """Unlike a GPU, it refuses to pass the end of its array."""

    __array_ufunc__ = None

    def __init__(self, memory: np.ndarray, offsets: Any) -> None:
        self.memory, self.offsets = memory, offsets

    def __add__(self, offsets: Any) -> "Pointer":
        return Pointer(self.memory, self.offsets + np.asarray(offsets))

    def chosen(self, values: Any, mask: Any) -> tuple[np.ndarray, np.ndarray]:
        offsets, values, mask = np.broadcast_arrays(self.offsets, values, mask)
        return offsets[mask], values[mask]


def _block(values: Any, dtype: Any = None) -> Any:
    return np.asarray(values, dtype).view(Block)


def _load(pointer: Pointer, mask: Any = None, other: float = 0) -> Block:
    if mask is None:
        return _block(pointer.memory[pointer.offsets])
    values = pointer.memory[np.where(mask, pointer.offsets, 0)]
    return _block(np.where(mask, values, values.dtype.type(other)))


def _store(pointer: Pointer, values: Any, mask: Any = True) -> None:
    offsets, values = pointer.chosen(values, mask)
    pointer.memory[offsets] = values


_lock, _program = threading.Lock(), threading.local()


def _atomic_add(pointer: Pointer, values: Any, mask: Any = True, sem: str = "acq_rel") -> Any:
    if sem != "relaxed":
        time.sleep(0)
    with _lock:
        before = _load(pointer) if sem != "relaxed" else None
        np.add.at(pointer.memory, *pointer.chosen(values, mask))
    return before


def _atomic_xchg(pointer: Pointer, value: Any) -> None:
    with _lock:
        _store(pointer, value)


def _reduction(function: np.ufunc) -> Callable[..., Block]:
    def reduce(values: Block, axis: int | None = None, keep_dims: bool = False) -> Block:
        return _block(function.reduce(np.asarray(values), axis, values.dtype, keepdims=keep_dims))

    return reduce


def _where(condition: Any, one: Any, other: Any) -> Block:
    return _block(np.where(condition, one, other))


LANGUAGE = SimpleNamespace(
    float32=np.float32,
    float64=np.float64,
    int1=np.bool_,
    int32=np.int32,
    int64=np.int64,
    load=_load,
    store=_store,
    atomic_add=_atomic_add,
    atomic_xchg=_atomic_xchg,
    program_id=lambda _: _block(_program.number, np.int32),
    debug_barrier=lambda: None,
    static_range=range,
    arange=lambda start, end: _block(np.arange(start, end, dtype=np.int32)),
    full=lambda shape, value, dtype: _block(np.full(shape, value, dtype)),
    zeros=lambda shape, dtype: _block(np.zeros(shape, dtype)),
    broadcast_to=lambda values, shape: _block(np.broadcast_to(values, shape)),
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
    "range": partial(lambda *limits: (_block(k, np.int32) for k in range(*limits))),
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
def _kernel(chunk: int, function: Callable[..., None], variant: compiler.Variant | None = None) -> Any:
    return _bound(function, compiler.choices_of(variant, _formulas) | {"CHUNK": chunk})


def _argument(value: Any) -> Any:
    if isinstance(value, tuple):
        return type(value)(*map(_argument, value))
    if not isinstance(value, torch.Tensor):
        return _block(value, np.int32)
    length = value.untyped_storage().nbytes() // value.element_size() - int(value.storage_offset())
    return Pointer(value.as_strided((length,), (1,)).numpy(), 0)


@contextmanager
def emulating(at_once: int = 1, chunk: int = job.CHUNK) -> Iterator[None]:
    """`backend="triton"` takes CPU tensors, as on a device that runs so many programs at once.

    A longer `chunk` is quicker here, and visits are counted as before.
    """

    def launch(kernel: Any, programs: int, device: torch.device, *arguments: Any) -> None:
        converted = list(map(_argument, arguments))

        def run(number: int) -> None:
            _program.number = number
            with np.errstate(all="ignore"):
                kernel(*converted)

        with ThreadPoolExecutor(at_once) as pool:
            list(pool.map(run, range(programs)))

    with ExitStack() as stack:
        stack.enter_context(mock.patch.multiple(compiler, kernel=partial(_kernel, chunk), launch=launch))
        stack.enter_context(mock.patch.object(workspace, "programs_on", lambda device: at_once))
        stack.enter_context(mock.patch.object(choice, "_triton_obstacle", lambda device: ""))
        yield
