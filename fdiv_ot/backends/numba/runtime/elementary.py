"""Exponentials and logarithms on lanes. Numba vectorises neither without Intel's SVML."""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from ....divergences import LOG_2
from .lanes import Lanes, broadcast, maximum, minimum, or_bits, shift_bits, where

# This is chosen for a divergence's formulas, where 1e-8 may do. All other exponentials are good to the last few bits.
SINGLE_EXP = False

# log 2 in two parts, the first short enough that its products with exponents are exact.
LOG_2_HIGH = 0.693145751953125
LOG_2_LOW = 1.4286068203094173e-06
# Adding this rounds to an integer, and leaves that integer plus float64's exponent bias in the low bits.
ROUNDER = 1.5 * 2.0**52 + 1023
# These are the coefficients, highest first, of (e^r - 1) / r in r, to full and to single precision, and of
# (atanh(s) / s - 1) / s² in s².
EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, 0, -1))
_INTERPOLANT = Chebyshev.interpolate(lambda r: np.expm1(r) / r, 5, [-LOG_2 / 2, LOG_2 / 2])
SINGLE_EXP_SERIES = tuple(_INTERPOLANT.convert(kind=Polynomial).coef[::-1].tolist())
LOG_SERIES = tuple(1 / k for k in range(19, 1, -2))


def exp(x: Lanes) -> Lanes:
    power, rest = _split_exp(x)
    return power * rest + power


def expm1(x: Lanes) -> Lanes:
    power, rest = _split_exp(x)
    return power * rest + (power - 1)


def log(x: Lanes) -> Lanes:
    """Return k log 2 + 2 atanh((m - 1) / (m + 1)), for a positive, normal x = 2^k m with m within √2 of 1."""
    k = or_bits(shift_bits(x, -52), 2.0**52) - (2.0**52 + 1023)
    m = or_bits(shift_bits(shift_bits(x, 12), -12), 1.0)
    k, m = where(m > math.sqrt(2), k + 1, k), where(m > math.sqrt(2), 0.5 * m, m)
    s = (m - 1) / (m + 1)
    return k * LOG_2 + 2 * (s + s * (s * s) * _polynomial(LOG_SERIES, s * s))


def log1p(x: Lanes) -> Lanes:
    rounded = 1 + x
    return log(rounded) + (x - (rounded - 1)) / rounded


def _split_exp(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return 2^k and e^r - 1, where x = k log 2 + r. x is clamped to ±700."""
    x = minimum(maximum(x, -700.0), 700.0)
    rounded = x * (1 / LOG_2) + ROUNDER
    k = rounded - ROUNDER
    r = x - k * LOG_2 if SINGLE_EXP else x - k * LOG_2_HIGH - k * LOG_2_LOW
    return shift_bits(rounded, 52), r * (
        _polynomial(SINGLE_EXP_SERIES, r) if SINGLE_EXP else _polynomial(EXP_SERIES, r)
    )


def _polynomial(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    result = broadcast(coefficients[0])
    for k in range(1, len(coefficients)):
        result = result * x + coefficients[k]
    return result
