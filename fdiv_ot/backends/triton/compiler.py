"""Compile plain Python functions into Triton kernels, each for one `Variant`, and launch them."""

from collections.abc import Callable
from functools import cache
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl

from ...divergences import Divergence
from ...formulas import bind
from . import elementary
from .tuning import MAX_REGISTERS, NUM_STAGES, NUM_WARPS
from .variant import Variant, globals_of

INTERPRETED = bool(triton.knobs.runtime.interpret)
# These are what the names of `fdiv_ot.formulas` mean inside a kernel.
VOCABULARY = (
    {
        name: getattr(elementary, name)
        for name in ("constant", "where", "maximum", "minimum", "sqrt", "exp", "expm1", "log", "log1p")
    }
    | {"abs": elementary.absolute, "tl": tl}
    | dict.fromkeys(("Tensor", "Values", "Several"), tl.tensor)  # Triton evaluates annotations
)
# Kernels may use these attributes of a divergence or a metric.
FORMULAS = ("exponent", "density", "slope", "conjugate", "has_pole", "multiplicative", "term", "finish", "gradient")


class KernelError(RuntimeError):
    """A kernel could not be built or started, or it computes wrongly."""


@cache
def kernel(function: Callable[..., None], variant: Variant | None = None) -> Any:
    """Return `function` as a Triton kernel, in which it and all that it calls see the globals of the variant."""
    return _jit(bind(function, VOCABULARY | globals_of(variant, _formulas), _jit))


def noinline(function: Any) -> Any:
    """Mark a device function not to be inlined. Triton's time to compile one grows with the square of its length."""
    function.noinline = True
    return function


def compile_time(function: Any) -> Any:
    """Mark a function of constants that is evaluated while compiling, so that its result may be a shape."""
    function.is_compile_time = True
    return function


def options() -> dict[str, Any]:
    """Return the compiler options of every launch. ROCm has none for the number of registers."""
    # Multiplications and additions are not fused, since all kernels must round an exponent alike: near a pole, its
    # last bit counts.
    common = {"num_warps": NUM_WARPS, "num_stages": NUM_STAGES, "enable_fp_fusion": False}
    return common if torch.version.hip else common | {"maxnreg": MAX_REGISTERS}


def launch(compiled: Any, programs: int, device: torch.device, *arguments: Any, **keywords: Any) -> None:
    """Queue a kernel on the device's current stream. Its first launch builds it."""
    # The interpreter computes with NumPy, which would warn of the infinities that stand for absent pairs.
    with np.errstate(all="ignore") if INTERPRETED else torch.cuda.device(device):
        try:
            compiled[(programs,)](*arguments, **keywords, **options())
        except Exception as error:  # from Triton, ptxas, the C compiler or the driver
            reason = f"{type(error).__name__}: {error}".strip().splitlines()[-1]
            failure = f"The Triton kernel {compiled.__name__!r} failed to build"
            raise KernelError(f"{failure} ({reason}). Use backend='torch'.") from error


@cache
def _formulas(owner: Divergence | type) -> ModuleType:
    """Return the FORMULAS of a divergence or a metric as device functions, in a module, which a kernel may refer to."""
    namespace = ModuleType(getattr(owner, "__name__", repr(owner)))
    for name in FORMULAS:
        value = getattr(owner, name, None)
        setattr(namespace, name, _jit(bind(value, VOCABULARY, _jit)) if callable(value) else value)
    return namespace


def _jit(function: FunctionType) -> Any:
    """Hand one bound function to Triton.

    The global numbers that it reads become `tl.constexpr`, which Triton demands, and which puts their values in its
    cache key. Arguments are never specialised, so one build serves all sizes.
    """
    scope, code = function.__globals__, function.__code__
    if not INTERPRETED:  # in the interpreter, arithmetic between a constexpr and a tensor would give a constexpr
        for name in code.co_names:
            if isinstance(scope.get(name), int | float):
                scope[name] = tl.constexpr(scope[name])
    if vars(function).get("is_compile_time"):
        return function if INTERPRETED else triton.constexpr_function(function)
    return triton.jit(function, do_not_specialize=code.co_varnames[: code.co_argcount], **vars(function))
