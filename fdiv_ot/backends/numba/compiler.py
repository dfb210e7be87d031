"""Compile plain functions into cached kernels, each for just the formulas that it is used with."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numba

from ...divergences import Divergence
from ...formulas import bind
from . import elementary, lanes

VOCABULARY = {name: getattr(lanes, name) for name in ("where", "maximum", "minimum", "sqrt")} | {
    name: getattr(elementary, name) for name in ("exp", "expm1", "log", "log1p")
}
# Kernels allocate nothing, so they can do without reference counts, whose atomic updates are slow.
OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


@cache
def _fingerprint() -> str:
    """A hash of all that kernels are built from. Numba itself watches only a kernel's own file."""
    package = Path(__file__).parents[2]
    shared = [package / "divergences.py", package / "costs.py", package / "backends" / "root.py"]
    sources = b"".join(path.read_bytes() for path in [*shared, *sorted(Path(__file__).parent.glob("*.py"))])
    return hashlib.sha256(sources + str(numba.config.BOUNDSCHECK).encode()).hexdigest()


@cache
def kernel(function: Callable[..., Any], **choices: Any) -> Any:
    """Compile `function`, and all that it calls, with `choices` in place of the globals of those names.

    A choice is a number, a function, or a divergence or metric, whose formulas are compiled too.
    """
    # Both the disk cache and the linker tell functions apart by name alone.
    described = sorted((name, getattr(value, "__name__", repr(value))) for name, value in choices.items())
    suffix = hashlib.sha256(f"{_fingerprint()}{described}".encode()).hexdigest()[:16]

    def inlined(helper: FunctionType) -> Any:
        helper.__qualname__ += f"_{suffix}"
        return numba.njit(helper, forceinline=True, no_cpython_wrapper=True, **OPTIONS)

    def formulas(owner: Any, *names: str) -> ModuleType:
        namespace = ModuleType(f"formulas_{suffix}")
        vars(namespace).update(
            {name: inlined(bind(getattr(owner, name), VOCABULARY, inlined)) for name in names}
        )
        return namespace

    names = VOCABULARY | choices
    for name, value in choices.items():
        if isinstance(value, Divergence):
            names[name] = formulas(value, "exponent", "density", "slope", "conjugate")
            vars(names[name]).update(has_pole=value.has_pole, origin=value.origin)
        elif isinstance(value, type):
            names[name] = formulas(value, "term", "finish", "gradient")
    for name, value in choices.items():
        if isinstance(value, FunctionType):
            names[name] = inlined(bind(value, names, inlined))

    entry = bind(function, names, inlined)
    entry.__qualname__ += f"_{suffix}"
    try:
        return numba.njit(entry, cache=True, **OPTIONS)
    except RuntimeError:  # no folder can be written, so every process compiles
        return numba.njit(entry, **OPTIONS)
