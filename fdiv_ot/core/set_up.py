"""The rules that set a solve up: its outliers, its scales, its ε and its coarse levels.

They are formulas, so tensors and both kinds of kernel share them, and each backend adds only its sums over the points.
A plan's *concentration* is the number of pairs for each one that it lies on, which is also its typical density.
"""

from typing import Any

from ..formulas import Several, Values, constant, maximum, minimum, power, sqrt, where
from .records import FusedRules
from .residuals import Residuals
from .tuning import (
    COARSE_ENTRIES,
    COARSE_PEAK_SHARE,
    COARSE_TOL,
    COARSE_TOL_POINTS,
    COARSE_TOL_WITH_POLE,
    COARSER_TOL_FACTOR,
    CONCENTRATION,
    FIRST_CONCENTRATION,
    LIGHT_WEIGHT,
    MAX_FIRST_CONCENTRATION,
    MIN_EPSILON,
    MIN_SPAN,
    NEAREST_SPAN,
    OUTLIER_DISTANCE,
    OVERLOAD,
    REFERENCE_TOL,
    SIZE_WEIGHT,
    WIDE_RUN,
    WINSOR_LEEWAY,
    WINSOR_LIMIT,
)

phi: Any = None  # the divergence, as in `root_finding`

# As a column's `Sensitivity.is_outlier`, this marks it as one, and yet leaves its own mass untested.
LIGHT_OUTLIER = 1e-200

# ---- Outliers. A `distance` is a point's from its cloud's centre, and the `radius` is the mean of those.


def needs_winsorising(distance: Values, radius: Values) -> Values:
    return distance > WINSOR_LEEWAY * WINSOR_LIMIT * radius


def winsorising_factor(distance: Values, radius: Values) -> Values:
    """Return the factor on a point's distance. The point stays where it is unless that is below 1."""
    return WINSOR_LIMIT * radius / distance


def is_outlier(distance: Values, radius: Values) -> Values:
    return distance > OUTLIER_DISTANCE * radius


def outlier_weight(outlying: Values, weight: Values, typical_weight: Values) -> Values:
    """Return a column's `Sensitivity.is_outlier`."""
    return where(outlying, where(weight > LIGHT_WEIGHT * typical_weight, constant(1.0, weight), LIGHT_OUTLIER), 0.0)


def move_cost(outlying: Values, cost_to_centre: Values, spread: Values) -> Values:
    """Return a column's `Sensitivity.move_cost`."""
    return spread + where(outlying, 2 * cost_to_centre, cost_to_centre)


# ---- Scales


def spread_of(variance: Values, size: Values) -> Values:
    """Return the standard deviation. It is kept positive by the mean `size` of the costs, or else set to 1."""
    spread = sqrt(maximum(variance, 0.0)) + SIZE_WEIGHT * abs(size)
    return where(spread > 0, spread, 1.0)


def filled_dimension(x_trace: Values, y_trace: Values, variance: Values, d: float) -> Values:
    """Return tr(Cov x) tr(Cov y) over the `variance` tr(Cov x · Cov y), which is d for isotropic clouds."""
    dimension = x_trace * y_trace / variance
    return where(dimension > 1, minimum(dimension, d), 1.0)


def typical_cost(rules: FusedRules, square: Values) -> Values:
    """Evaluate `Metric.typical_cost` in a kernel, from its value for a move of length 1."""
    return rules.unit_cost * where(rules.is_quadratic > 0, square, sqrt(square))


def point_spread(rules: FusedRules, variance: Values, square: Values) -> Values:
    """Return the spread in a kernel, given the arguments of `Metric.centred_variance`."""
    variance = where(rules.is_quadratic > 0, variance, where(square > 0, variance / square, 0.0))
    return spread_of(rules.unit_variance * variance, typical_cost(rules, square))


# ---- ε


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
    """Return the factor on ε for a row's cheapest pairs, which span a larger range of costs above three dimensions."""
    return maximum(NEAREST_SPAN * power(concentration, (dimension - 3) / dimension), 1.0)


def resolvable_epsilon(epsilon: Values, spread: Values) -> Values:
    return maximum(epsilon, MIN_EPSILON * spread)


def point_concentrations(
    rules: FusedRules, sizes: Several, farthest: Values, spread: Values, dimension: Values, d: Values
) -> tuple[Values, Values, Values]:
    """Return the first concentration, the last one and the factor on the last ε, for two clouds in a kernel.

    `sizes` are their effective sizes, and `farthest` is the largest distance of a point from its cloud's centre.
    """
    last, is_sparse = sparse_concentration(sizes[0], sizes[1], rules.row_entries), rules.is_sparse > 0
    on_a_line = factor_on_a_line(last, typical_cost(rules, farthest * farthest), spread)
    factor = where((d == 1) & (rules.is_quadratic > 0), on_a_line, factor_in_many_dimensions(last, dimension))
    first = where(is_sparse, first_concentration(dimension), FIRST_CONCENTRATION)
    return first, where(is_sparse, last, CONCENTRATION), where(is_sparse, factor, 1.0)


def tail_may_matter(rules: FusedRules, residuals: Residuals, pairs: Values, given_epsilon: Values) -> Values:
    """Return whether the plan lacks some of the `pairs`, and is so cheap that those could be much of its cost."""
    return (residuals.entries < pairs) & (residuals.cost < rules.least_cost * given_epsilon)


# ---- Coarse levels


def is_wide(variance: Values, median_variance: Values) -> Values:
    """Return whether a run of neighbours is too wide for its mean to stand for it."""
    return variance > WIDE_RUN * WIDE_RUN * median_variance


def coarse_tol(finer_tol: float, finer_is_coarse: float, has_pole: bool, columns: int) -> float:
    """Return the bound on the marginal error of a coarse level with so many columns."""
    if has_pole:
        return COARSE_TOL_WITH_POLE
    if finer_is_coarse:
        return max(COARSER_TOL_FACTOR * finer_tol, REFERENCE_TOL)
    return max(COARSE_TOL * min(COARSE_TOL_POINTS / columns, 1), REFERENCE_TOL)


def coarse_density(row_size: Values, column_size: Values) -> Values:
    """Return a coarse level's `StopCriteria.max_density` at unit mass, given the effective sizes of its sides."""
    return COARSE_PEAK_SHARE * minimum(row_size, column_size)


def coarse_entries(points: Values) -> Values:
    """Return a coarse level's `StopCriteria.max_entries`, given the points with weight on both of its sides."""
    return COARSE_ENTRIES * points


def is_overloaded(mass: Values, target: Values) -> Values:
    """Return whether a prolongation asks so much mass of a coarse row that it should be repeated without that row."""
    return mass > OVERLOAD * maximum(target, 1.0)
