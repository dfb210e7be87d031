"""Exponentials and logarithms on lanes, good to a few units in the last place.

Numba vectorises neither without Intel's SVML. On plain numbers these names mean the C library's functions.
"""

import math
from collections.abc import Callable
from typing import Any

from numba.extending import overload, register_jitable

from .lanes import LANES, Lanes, join_bits, maximum, minimum, shift_bits, spread, where

# log 2 in two parts, the first short enough that its products with exponents are exact.
LOG_2_HIGH = 0.693145751953125
LOG_2_LOW = 1.4286068203094173e-06
# Adding this rounds to an integer, and leaves that integer plus float64's exponent bias in the low bits.
ROUNDER = 1.5 * 2.0**52 + 1023
# Taylor coefficients, highest first: (e^r - 1) / r in r, and (atanh(s) / s - 1) / s² in s².
EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, 0, -1))
LOG_SERIES = tuple(1 / k for k in range(19, 1, -2))

OPTIONS = {"forceinline": True, "error_model": "numpy"}


def _with_scalar_form(scalar: Callable[[float], float]) -> Callable[[Any], Any]:
    def register(function: Any) -> Any:
        def on_number(x):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
            return scalar(x)

        on_number.__qualname__ = f"scalar_{function.__name__}"
        function.__annotations__ = {}  # Numba wants the same signature on all three
        overload(function, jit_options=OPTIONS)(lambda x: function if x == LANES else on_number)
        return function

    return register


@register_jitable(**OPTIONS)
def _polynomial(coefficients: Any, x: Lanes) -> Lanes:
    result = spread(coefficients[0])
    for k in range(1, len(coefficients)):
        result = result * x + coefficients[k]
    return result


@register_jitable(**OPTIONS)
def _split_exp(x: Lanes) -> tuple[Lanes, Lanes]:
    """2^k and e^r - 1, where x = k log 2 + r. Saturates at ±700."""
    x = minimum(maximum(x, -700.0), 700.0)
    rounded = x * (1 / math.log(2)) + ROUNDER
    k = rounded - ROUNDER
    r = x - k * LOG_2_HIGH - k * LOG_2_LOW
    return shift_bits(rounded, 52), r * _polynomial(EXP_SERIES, r)


@_with_scalar_form(math.exp)
def exp(x: Lanes) -> Lanes:
    power, rest = _split_exp(x)
    return power * rest + power


@_with_scalar_form(math.expm1)
def expm1(x: Lanes) -> Lanes:
    power, rest = _split_exp(x)
    return power * rest + (power - 1)


@_with_scalar_form(math.log)
def log(x: Lanes) -> Lanes:
    """For positive, normal x = 2^k m with m within a factor √2 of 1."""
    k = join_bits(shift_bits(x, -52), 2.0**52) - (2.0**52 + 1023)
    m = join_bits(shift_bits(shift_bits(x, 12), -12), 1.0)
    k, m = where(m > math.sqrt(2), k + 1, k), where(m > math.sqrt(2), 0.5 * m, m)
    s = (m - 1) / (m + 1)
    return k * math.log(2) + 2 * (s + s * (s * s) * _polynomial(LOG_SERIES, s * s))


@_with_scalar_form(math.log1p)
def log1p(x: Lanes) -> Lanes:
    rounded = 1 + x
    return log(rounded) + (x - (rounded - 1)) / rounded
