"""The formulas that choose a solve's ε and its coarse levels' tolerances, for tensors and for compiled code alike.

A plan's *concentration* is the number of pairs for each one that it lies on, which is also its typical density.
"""

from typing import Any

from ..formulas import Values, maximum, minimum, sqrt
from .tuning import (
    COARSE_TOL,
    COARSE_TOL_POINTS,
    COARSE_TOL_WITH_POLE,
    COARSER_TOL_FACTOR,
    CONCENTRATION,
    FIRST_CONCENTRATION,
    MAX_FIRST_CONCENTRATION,
    MIN_SPAN,
    NEAREST_SPAN,
    REFERENCE_TOL,
)

phi: Any = None  # the divergence, as in `root_finding`


def spread_over_epsilon(concentration: Values) -> Values:
    """Return k (φ'(k) - φ'(1 / k)), the ratio of the spread to the ε at which the plan has about the concentration k.

    In the plane, the cheapest 1 / k of a row's pairs span costs of spread / k. Across that span, the density should
    fall from k to next to nothing.
    """
    return concentration * (phi.exponent(concentration) - phi.exponent(1 / concentration))


def sparse_concentration(row_size: Values, column_size: Values, row_entries: float) -> Values:
    """Return the concentration that gives a row so many entries, given the effective sizes of both sides.

    The larger side's size alone would leave hardly any of its points split between two of a far smaller side.
    """
    return maximum(sqrt(row_size * column_size) / row_entries, CONCENTRATION)


def first_concentration(dimension: Values) -> Values:
    """Return the concentration at which a sparse plan starts, for points that fill so many dimensions."""
    return minimum(maximum(dimension, FIRST_CONCENTRATION), MAX_FIRST_CONCENTRATION)


def factor_on_a_line(concentration: Values, widest_cost: Values, spread: Values) -> Values:
    """Return the factor on ε in one dimension, where a row's cheapest pairs span a smaller range of quadratic costs."""
    return maximum(minimum(MIN_SPAN * widest_cost * concentration / spread, 1.0), 1 / concentration)


def factor_in_many_dimensions(concentration: Values, dimension: Values) -> Values:
    """Return the factor on ε above three dimensions, where a row's cheapest pairs span a larger range of costs."""
    return maximum(NEAREST_SPAN * concentration ** ((dimension - 3) / dimension), 1.0)


def coarse_tol(finer_tol: float, finer_is_coarse: float, has_pole: bool, columns: int) -> float:
    """Return the bound on the marginal error of a coarse level with so many columns."""
    if has_pole:
        return COARSE_TOL_WITH_POLE
    if finer_is_coarse:
        return max(COARSER_TOL_FACTOR * finer_tol, REFERENCE_TOL)
    return max(COARSE_TOL * min(COARSE_TOL_POINTS / columns, 1), REFERENCE_TOL)
