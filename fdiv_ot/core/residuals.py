"""How good an iterate is: the terms of each row and column, and the `Residuals` that their sums give for an item.

A backend adds up `row_terms` over the rows, then `column_terms` over the columns, and calls `assemble_residuals`.
A point's *deficit* is its target mass less its actual mass, both divided by its weight.
"""

from typing import NamedTuple

from ..formulas import Several, Values, maximum, minimum, sqrt, where
from .penalty import dual_term, target_mass
from .tuning import MAX_DROPPED_OF_PLAN, MAX_ROUNDING, MIN_COST_SHARE, MIN_PLAN_MASS, ROUNDING_ALLOWANCE, SOFT_COST_CAP

MACHINE_EPSILON = 2.0**-52
# This is a generous bound on the relative rounding error of a long sum in float64.
SUM_ROUNDING = 1e-14
# Slopes may be stored in float32, so this share of a column's sum of them may be rounding.
SLOPE_ROUNDING = 1e-6
# No marginal error can be resolved below a few roundings of 1.
MIN_ROUNDING_ERROR = 1e-15


class Residuals(NamedTuple):
    """What the stopping test and the step rules know of an iterate. Each field has one number for each item."""

    error: Values  # the L1 error of both marginals, over the unit mass
    relative_error: Values  # the same over the plan's mass, if that is less
    squared_error: Values  # the mean square of the columns' deficits, which is far larger if a few have all the error
    dual: Values  # the dual objective
    cost: Values  # <C, π>
    cost_scale: Values  # what the cost's tolerances are shares of: its size, or more if the plan has all but vanished
    primal: Values  # the cost plus the marginal penalties, to first order in the marginals' errors
    lower_bound: Values  # the dual of exact transport at g and its hard c-transform, rounded down
    slackness: Values  # Σ π_ij (best_profit_i - profit_ij), which complementary slackness makes 0 for an exact plan
    cost_error: Values  # an estimate of the most that correcting the columns' masses could change the cost
    outlier_error: Values  # the 4-norm of the outlying columns' deficits, which is a little more than the largest
    rounding_error: Values  # how far `error` moves when g and the costs move by one unit in their last place
    mean_slope: Values  # the mean of φ*'' over all pairs
    peak_density: Values  # the mean density of the rows' heaviest pairs
    peak_excess: Values  # the mean of f + g - C on those pairs, which is in proportion to ε
    entries: Values  # the number of pairs in the plan


class RowSums(NamedTuple):
    """One row's terms, or their sums over all rows."""

    error: Values
    dual: Values
    cost: Values
    penalty: Values
    lower_bound: Values
    best_profit: Values  # weighted by the rows' masses; in a capped row, what exact transport could gain
    absolute_cost: Values
    mass: Values
    slope: Values
    peak_density: Values
    peak_excess: Values
    first_order: Values  # Σ a f · deficit


class ColumnSums(NamedTuple):
    """One column's terms, or their sums over all columns."""

    error: Values
    squared_error: Values
    dual: Values
    potential: Values  # g, weighted by the columns' masses
    absolute_potential: Values  # Σ b |g|
    proximal_cost: Values  # the cost of the mass that the proximal term stands for
    direct_repair: Values  # the cost of moving each deficit to or from a typical column
    chained_repair: Values  # the cost of passing the deficits on from each column to the next
    first_order: Values  # Σ b g · deficit
    outlier_error: Values  # a sum of fourth powers
    rounding_error: Values


def row_terms(a: Values, fields: Several, epsilon: Values, inverse_rho: float, ceiling: float) -> RowSums:
    """Return the terms of rows with weights a. `fields` are the row fields of an `Iterate`, with φ*'(z) for z.

    A row whose potential is at the `ceiling` may carry less than its weight.
    """
    f, best_profit, peak_density, mass, slope, conjugate, cost = fields
    own_dual = dual_term(f, inverse_rho)
    deficit = where(f >= ceiling, minimum(mass, 1.0), target_mass(f, inverse_rho)) - mass
    return RowSums(
        error=a * abs(deficit),
        dual=a * (own_dual - epsilon * conjugate),
        cost=a * cost,
        penalty=a * (own_dual - f * mass),
        lower_bound=a * dual_term(minimum(-best_profit, ceiling), inverse_rho),
        best_profit=a * where(f >= ceiling, maximum(best_profit, 0.0), mass * best_profit),
        absolute_cost=a * abs(cost),
        mass=a * mass + 1e-300,  # the sum is a divisor
        slope=a * slope,
        peak_density=a * maximum(peak_density, 0.0),
        peak_excess=a * mass * (f + best_profit),
        first_order=a * deficit * f,
    )


def column_terms(
    b: Values,
    fields: Several,
    sensitivity: Several,
    rows: RowSums,
    epsilon: Values,
    inverse_rho: float,
    both_inverse_rho: float,
    transform_tol: float,
) -> ColumnSums:
    """Return the terms of columns with weights b, given the sums over all `rows`.

    `fields` are g, the three column sums of an `Iterate`, the running sum of b · deficit up to this column, how far g
    has risen in this descent, and the slack. `both_inverse_rho` is the sum of the two sides' 1 / ρ.

    The part of a deficit that the rows' own error or rounding could explain is not held against the cost.
    """
    g, mass, slope, schur, running_deficit, rise, slack = fields
    move_cost, neighbour_cost, is_outlier, proximal_weight = sensitivity
    move_cost = minimum(abs(g) + SOFT_COST_CAP / (both_inverse_rho + 1e-300), move_cost)
    deficit = target_mass(g, inverse_rho) - mass - slack - proximal_weight * rise
    diagonal = maximum((1 - SLOPE_ROUNDING) * slope - b * schur, 0.0)
    rounding = MACHINE_EPSILON * (abs(g) + rows.absolute_cost / rows.mass) * diagonal / epsilon
    rounding = minimum(rounding, MAX_ROUNDING)
    inherited = (transform_tol + rows.error / rows.mass) * mass
    excess = maximum(abs(deficit) - inherited - ROUNDING_ALLOWANCE * rounding, 0.0)
    outlier_square = is_outlier * excess * excess
    return ColumnSums(
        error=b * abs(deficit),
        squared_error=b * deficit * deficit / maximum(deficit + mass, 1.0),
        dual=b * (dual_term(g, inverse_rho) - g * slack - 0.5 * proximal_weight * rise * rise),
        potential=b * g * mass,
        absolute_potential=b * abs(g),
        proximal_cost=b * proximal_weight * rise * (g - 0.5 * rise),
        direct_repair=b * excess * move_cost,
        chained_repair=abs(running_deficit) * neighbour_cost + where(b * is_outlier > 0, b * excess * move_cost, 0.0),
        first_order=b * deficit * g,
        outlier_error=outlier_square * outlier_square,
        rounding_error=b * rounding,
    )


def assemble_residuals(
    rows: RowSums, columns: ColumnSums, entries: Values, unit_mass: Values, dropped_mass: float
) -> Residuals:
    """Combine the sums over all rows and columns. `dropped_mass` bounds what a truncated tail hides on each side.

    The error in the cost is estimated by the cheaper of two ways to correct the columns. The direct one moves each
    misplaced unit of mass, which counts in two columns, across the whole cloud. The chained one passes it from each
    column to the next, and is far cheaper if the errors of neighbours cancel. The error is also at least the
    amount by which the cost, with the penalties at the target masses, lies below its own lower bound.
    """
    least_share = MIN_PLAN_MASS + dropped_mass / MAX_DROPPED_OF_PLAN
    plan_mass = minimum(rows.mass + least_share * unit_mass, unit_mass)
    primal = rows.cost + rows.penalty + columns.dual - columns.potential
    missing_share = maximum(least_share - rows.mass / unit_mass, MIN_COST_SHARE)
    rounding = SUM_ROUNDING * (2 * columns.absolute_potential + rows.absolute_cost)  # in a sum of potentials
    lower_bound = rows.lower_bound + columns.dual - rounding
    first_order = rows.first_order + columns.first_order  # the change in the cost when the marginals are corrected
    repair = minimum(0.5 * columns.direct_repair, columns.chained_repair + abs(first_order))
    return Residuals(
        error=(rows.error + columns.error) / unit_mass + 2 * dropped_mass,
        relative_error=(rows.error + columns.error) / plan_mass,
        squared_error=columns.squared_error / plan_mass,
        dual=rows.dual + columns.dual,
        cost=rows.cost + columns.proximal_cost,
        cost_scale=abs(rows.cost + columns.proximal_cost) + missing_share * abs(primal),
        primal=primal,
        lower_bound=lower_bound,
        slackness=rows.cost + rows.best_profit - columns.potential,
        cost_error=maximum(repair, lower_bound - (primal - first_order)),
        outlier_error=sqrt(sqrt(columns.outlier_error)),
        rounding_error=columns.rounding_error / unit_mass + MIN_ROUNDING_ERROR,
        mean_slope=rows.slope / unit_mass,
        peak_density=rows.peak_density / rows.mass,
        peak_excess=rows.peak_excess / rows.mass,
        entries=entries,
    )
