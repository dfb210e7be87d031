"""Turn plain functions into Triton kernels, each for just the formulas that it is used with, and run them."""

from collections.abc import Callable
from functools import cache
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl

from ...divergences import Divergence
from ...formulas import bind
from . import elementary

INTERPRETED = bool(triton.knobs.runtime.interpret)
VOCABULARY = (
    {
        name: getattr(elementary, name)
        for name in ("constant", "where", "maximum", "minimum", "sqrt", "exp", "expm1", "log", "log1p")
    }
    | {"abs": elementary.absolute, "tl": tl}
    | dict.fromkeys(("Tensor", "Values", "Several"), tl.tensor)  # Triton evaluates annotations
)
# What kernels may ask of a divergence or a metric.
FORMULAS = ("exponent", "density", "slope", "conjugate", "has_pole", "multiplicative", "term", "finish", "gradient")
OPTIONS = {
    "num_warps": 8,  # four pairs of a tile to a thread, which its registers can hold
    "num_stages": 1,
    "enable_fp_fusion": False,  # all kernels must round an exponent alike: near a pole, its last bit counts
}
# Left to itself, ptxas spills a few registers to fit more programs at once. ROCm has no such option.
NVIDIA_OPTIONS = {"maxnreg": 255}


def options() -> dict[str, Any]:
    return OPTIONS if torch.version.hip else OPTIONS | NVIDIA_OPTIONS


class KernelError(RuntimeError):
    """A kernel could not be built or started, or it computes wrongly."""


class Variant(NamedTuple):
    """What the kernels on pairs are compiled for; `job` explains it."""

    phi: Divergence
    metric: Any  # a subclass of `Metric`, or None for stored costs
    axes: int
    rough: bool


def choices_of(variant: Variant | None, formulas: Callable[[Any], Any]) -> dict[str, Any]:
    if variant is None:
        return {}
    phi, metric, axes, rough = variant
    kinds = {
        "MATRIX": metric is None,
        "QUADRATIC": bool(metric and metric.is_quadratic),
        "FLOORED": phi.tail != "power",
    }
    return {"phi": formulas(phi), "metric": metric and formulas(metric), "AXES": axes, "ROUGH": rough, **kinds}


@cache
def kernel(function: Callable[..., None], variant: Variant | None = None) -> Any:
    """`function` and all that it calls, with the variant's choices in place of the globals of `job`."""
    return _jit(bind(function, VOCABULARY | choices_of(variant, _formulas), _jit))


def apart(function: Any) -> Any:
    """Keep a function out of its callers. Triton's time to compile one grows with the square of its length."""
    function.noinline = True
    return function


def while_compiling(function: Any) -> Any:
    """Mark a function of constants whose result is one too."""
    function.constant = True
    return function


def launch(compiled: Any, programs: int, device: torch.device, *arguments: Any) -> None:
    """Queue a kernel on the device's current stream. Its first launch builds it."""
    # The interpreter computes with NumPy, which would warn of the infinities that stand for absent pairs.
    with np.errstate(all="ignore") if INTERPRETED else torch.cuda.device(device):
        try:
            compiled[(programs,)](*arguments, **options())
        except Exception as error:  # from Triton, ptxas, the C compiler or the driver
            reason = f"{type(error).__name__}: {error}".strip().splitlines()[-1]
            failure = f"The Triton kernel {compiled.__name__!r} failed to build"
            raise KernelError(f"{failure} ({reason}). Use backend='torch'.") from error


@cache
def _formulas(owner: Divergence | type) -> ModuleType:
    namespace = ModuleType(getattr(owner, "__name__", repr(owner)))
    for name in FORMULAS:
        value = getattr(owner, name, None)
        setattr(namespace, name, _jit(bind(value, VOCABULARY, _jit)) if callable(value) else value)
    return namespace


def _jit(function: FunctionType) -> Any:
    """Global numbers become constants, as Triton demands. Arguments never do, so one build serves all."""
    if vars(function).get("constant"):
        return function if INTERPRETED else triton.constexpr_function(function)
    scope, code = function.__globals__, function.__code__
    for name in code.co_names:
        if isinstance(scope.get(name), int | float) and not INTERPRETED:  # there, a constant would swallow a tensor
            scope[name] = tl.constexpr(scope[name])
    return triton.jit(function, do_not_specialize=code.co_varnames[: code.co_argcount], **vars(function))
