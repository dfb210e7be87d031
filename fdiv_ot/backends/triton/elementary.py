"""The functions of `fdiv_ot.formulas` in Triton. None of them needs libdevice, which Triton's interpreter lacks."""

import triton
import triton.language as tl


@triton.jit
def constant(value: tl.constexpr, like: tl.tensor) -> tl.tensor:
    return tl.full(like.shape, value, like.dtype)


@triton.jit
def where(condition: tl.tensor, one: tl.tensor, other: tl.tensor) -> tl.tensor:
    """Choose elementwise. Two plain numbers give float64, where `tl.where` would round them to float32."""
    if isinstance(one, tl.tensor) or isinstance(other, tl.tensor):
        chosen = tl.where(condition, one, other)
    else:
        chosen = tl.where(condition, tl.full((), one, tl.float64), other)
    return chosen


@triton.jit
def maximum(value: tl.tensor, bound: tl.tensor) -> tl.tensor:
    """Return the larger of the two. A `value` of NaN gives `bound`, here and in `minimum`."""
    return tl.where(value > bound, value, bound)


@triton.jit
def minimum(value: tl.tensor, bound: tl.tensor) -> tl.tensor:
    return tl.where(value < bound, value, bound)


@triton.jit
def absolute(x: tl.tensor) -> tl.tensor:
    return tl.abs(x)


@triton.jit
def sqrt(x: tl.tensor) -> tl.tensor:
    return tl.sqrt(x)


@triton.jit
def exp(x: tl.tensor) -> tl.tensor:
    return tl.exp(x)


@triton.jit
def log(x: tl.tensor) -> tl.tensor:
    return tl.log(x)


@triton.jit
def power(base: tl.tensor, exponent: tl.tensor) -> tl.tensor:
    return tl.exp(exponent * tl.log(base))


@triton.jit
def expm1(x: tl.tensor) -> tl.tensor:
    """Return e^x - 1 by Kahan's method: near zero, the rounding of e^x cancels in (e^x - 1) / log e^x."""
    power = tl.exp(x)
    near = tl.where(power == 1, x, (power - 1) * (x / tl.log(power)))
    return tl.where(tl.abs(x) < 1, near, power - 1)


@triton.jit
def log1p(x: tl.tensor) -> tl.tensor:
    """Return log(1 + x). Near zero, the rounding of 1 + x cancels in log(1 + x) / (1 + x - 1)."""
    total = 1 + x
    return tl.where(total == 1, x, tl.log(total) * tl.where(x < 1, x / (total - 1), 1.0))
