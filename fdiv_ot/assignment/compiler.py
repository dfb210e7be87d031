"""Compile this package's kernels, with a disk cache that any edit to the package invalidates."""

import hashlib
from pathlib import Path
from typing import Any

import numba

from ..backends.numba.compiler import OPTIONS, cached

HELPER_OPTIONS: dict[str, Any] = OPTIONS | {"no_cpython_wrapper": True}
# Numba itself watches only a kernel's own file, so this goes into each kernel's name.
FINGERPRINT = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py"))))).hexdigest()


def kernel(function: Any) -> Any:
    """A function that Python calls."""
    function.__qualname__ += f"_{FINGERPRINT[:16]}"
    return cached(function, **OPTIONS)


def helper(function: Any) -> Any:
    """A function that only kernels call."""
    return numba.njit(function, **HELPER_OPTIONS)


def inlined(function: Any) -> Any:
    """A helper in an inner loop, where passing its arguments would take longer than its work."""
    return numba.njit(function, forceinline=True, **HELPER_OPTIONS)


def summing(function: Any) -> Any:
    """An inlined helper that may add up its terms in any order, and so several at a time."""
    return numba.njit(function, forceinline=True, fastmath={"reassoc"}, **HELPER_OPTIONS)
