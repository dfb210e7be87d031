"""Compile plain functions into cached kernels, each specialised to the formulas that it is used with.

A kernel is written as an ordinary function, some of whose globals are placeholders, such as `phi` or `DIMENSION`.
`kernel` copies it with its *choices* in their place. Numba treats globals as constants, so the branches that a choice
rules out cost nothing at run time.
"""

import gc
import hashlib
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import event

from ...core import progress
from ...divergences import Divergence
from ...formulas import bind
from ..background import MissingKernelError, refuses_to_compile
from .runtime import elementary, lanes

VOCABULARY = {name: getattr(lanes, name) for name in ("constant", "where", "maximum", "minimum", "sqrt")} | {
    name: getattr(elementary, name) for name in ("exp", "expm1", "log", "log1p")
}
# Kernels allocate nothing, so they can do without reference counts, whose atomic updates are slow.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
# These are the attributes of a divergence or a metric that kernels may use.
FORMULAS = (
    "exponent",
    "density",
    "slope",
    "conjugate",
    "has_pole",
    "origin",
    "multiplicative",
    "_costly",
    "term",
    "finish",
    "gradient",
    "is_separable",
    "is_quadratic",
)

_helpers: dict[str, Any] = {}


class _Listener(event.Listener):
    """Announces or refuses the compilation of one of our kernels. Loading from the cache does not count."""

    def on_start(self, compile: Any) -> None:
        if _is_ours(compile):
            # Without a folder for the cache, no other process could hand the kernel over.
            if refuses_to_compile.get() and compile.data["dispatcher"].stats.cache_path:
                raise MissingKernelError
            progress.compiling()

    def on_end(self, compile: Any) -> None:
        if _is_ours(compile):
            progress.compiled()


def _is_ours(compile: Any) -> bool:
    return str(compile.data["dispatcher"].py_func.__module__).startswith(__name__.partition(".")[0] + ".")


event.register("numba:compile", _Listener())


@cache
def _fingerprint() -> str:
    """Return a hash of all source that kernels are built from. Numba itself watches only a kernel's own file.

    Tuned constants are left out. `_renamed` hashes their values, so an edit rebuilds only the kernels that read it.
    """
    package = Path(__file__).parents[2]
    patterns = "formulas.py", "divergences.py", "geometry/metrics.py", "core/*.py", "backends/numba/**/*.py"
    paths = (path for pattern in patterns for path in sorted(package.glob(pattern)))
    sources = b"".join(path.read_bytes() for path in paths if path.name != "tuning.py")
    return hashlib.sha256(sources + os.environ.get("NUMBA_BOUNDSCHECK", "").encode()).hexdigest()


@cache
def _file_digest(name: str) -> str:
    """Return a hash of a function's own file, which may lie outside those of `_fingerprint`."""
    return hashlib.sha256(Path(name).read_bytes()).hexdigest() if os.path.isfile(name) else ""


@cache
def kernel(function: Callable[..., Any], **choices: Any) -> Any:
    """Compile `function`, and all that it calls, with `choices` in place of the globals of those names.

    A choice is a number, a function, or a divergence or metric, whose formulas are compiled too.
    """
    names = VOCABULARY | choices
    for name, value in choices.items():
        if isinstance(value, Divergence | type):
            names[name] = _formulas(value, choices.get("SINGLE", False))
    entry = _renamed(bind(function, names, _helper))
    return cached(entry, **(OPTIONS | vars(entry)))


def cached(function: Callable[..., Any], **options: Any) -> Any:
    """Wrap a function for Numba, with a cache on disk if there is a folder for it."""
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # no folder can be written, so every process compiles
        return numba.njit(function, **options)


def prepare(compiled: Any, *arguments: Any) -> None:
    """Compile a kernel for the types of these arguments, unless it has been compiled already."""
    if not compiled.overloads:
        _build(compiled, tuple(map(numba.typeof, arguments)))


def address(compiled: Any, signature: tuple[Any, ...]) -> int:
    """Compile a kernel, and return the address of its machine code for other kernels to call."""
    _build(compiled, signature)
    built = compiled.overloads[signature]
    return built.library.get_pointer_to_function(built.fndesc.llvm_func_name)


def _build(compiled: Any, signature: tuple[Any, ...]) -> None:
    """Compile with the garbage collector paused, since it would add a tenth to the time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        compiled.compile(signature)
    finally:
        if collecting:
            gc.enable()


def built_with(**options: Any) -> Callable[[Any], Any]:
    """Give a helper its own Numba options, to shorten the first call.

    Numba optimises a helper anew inside every caller up the chain, and once for each place that calls it.
    So thin callers of large helpers take inline="always", and those helpers forceinline=False.
    """

    def mark(function: Any) -> Any:
        vars(function).update(options)
        return function

    return mark


@cache
def _formulas(owner: Divergence | type, single: bool) -> ModuleType:
    """Return the compiled FORMULAS of a divergence or metric, as a module, whose attributes Numba can resolve."""
    namespace = ModuleType(f"{getattr(owner, '__name__', owner)}_{single}")
    for name in FORMULAS:
        if callable(value := getattr(owner, name, None)):
            value = _helper(bind(value, VOCABULARY | {"SINGLE_EXP": single}, _helper))
        setattr(namespace, name, value)
    return namespace


def _helper(function: FunctionType) -> Any:
    """Wrap a function that kernels call. Kernels that would compile it to the same code share one copy."""
    name = _renamed(function).__qualname__
    if name not in _helpers:
        options: dict[str, Any] = OPTIONS | {"forceinline": True, "no_cpython_wrapper": True} | vars(function)
        _helpers[name] = numba.njit(function, **options)
    return _helpers[name]


def _renamed(function: FunctionType) -> FunctionType:
    """Append a hash of a function's source and globals to its name. The disk cache and the linker go by names alone."""
    described = [_described(function.__globals__.get(name)) for name in function.__code__.co_names]
    source = _fingerprint() + _file_digest(function.__code__.co_filename)
    digest = hashlib.sha256(f"{source}{function.__module__}{described}".encode()).hexdigest()
    function.__qualname__ += f"_{digest[:16]}"
    return function


def _described(value: Any) -> str:
    """Return the value of a constant, or else the name of a helper, which already holds the hash of its own globals."""
    if isinstance(value, np.ndarray):
        return value.tobytes().hex()
    if isinstance(value, int | float | tuple):
        return repr(value)
    return getattr(value, "__qualname__", getattr(value, "__name__", ""))
