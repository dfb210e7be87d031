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
from .tuning import FOR_ALL_PAIRS, MAX_REGISTERS, NUM_STAGES
from .variant import Variant, globals_of

INTERPRETED = bool(triton.knobs.runtime.interpret)
# These are what the names of `fdiv_ot.formulas` mean inside a kernel.
VOCABULARY = (
    {
        name: getattr(elementary, name)
        for name in ("constant", "where", "maximum", "minimum", "power", "sqrt", "exp", "expm1", "log", "log1p")
    }
    | {"abs": elementary.absolute, "tl": tl}
    | dict.fromkeys(("Tensor", "Values", "Several"), tl.tensor)  # Triton evaluates annotations
)
# Kernels may use these attributes of a divergence or a metric.
FORMULAS = ("exponent", "density", "slope", "conjugate", "has_pole", "multiplicative", "term", "finish", "gradient")


class KernelError(RuntimeError):
    """A kernel could not be built or started, or it computes wrongly."""


@cache
def kernel(function: Callable[..., None], variant: Variant | None = None, warps: int = FOR_ALL_PAIRS.warps) -> Any:
    """Return `function` as a Triton kernel, in which it and all that it calls see the globals of the variant.

    A kernel without a variant has so many `warps` in each program.
    """
    compiled = _jit(bind(function, VOCABULARY | globals_of(variant, _formulas), _jit))
    compiled.warps = variant.shape.warps if variant else warps
    return compiled


def noinline(function: Any) -> Any:
    """Mark a device function not to be inlined. Triton's time to compile one grows with the square of its length."""
    function.noinline = True
    return function


def compile_time(function: Any) -> Any:
    """Mark a function of constants that is evaluated while compiling, so that its result may be a shape."""
    function.is_compile_time = True
    return function


def options(compiled: Any) -> dict[str, Any]:
    """Return the compiler options of a kernel's launches. ROCm has none for the number of registers."""
    # Only `tl.fma` fuses a multiplication with an addition. The compiler's own choices would differ between kernels,
    # which must all round an exponent alike: near a pole, its last bit counts.
    common = {"num_warps": compiled.warps, "num_stages": NUM_STAGES, "enable_fp_fusion": False}
    return common if torch.version.hip else common | {"maxnreg": MAX_REGISTERS}


def launch(compiled: Any, programs: int, device: torch.device, *arguments: Any, **keywords: Any) -> None:
    """Queue a kernel on the device's current stream. Its first launch builds it."""
    # The interpreter computes with NumPy, which would warn of the infinities that stand for absent pairs.
    with np.errstate(all="ignore") if INTERPRETED else torch.cuda.device(device):
        try:
            compiled[(programs,)](*arguments, **keywords, **options(compiled))
        except Exception as error:  # from Triton, ptxas, the C compiler or the driver
            cause: BaseException = error
            while cause.__cause__:  # Triton wraps an error once for each device function that it passes through.
                cause = cause.__cause__
            reason = f"{type(cause).__name__}: {cause}".strip().splitlines()[-1]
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
