"""How good an iterate is: each point's terms, and the findings that their sums give for an item."""

from typing import NamedTuple

from ..formulas import Several, Values, expm1, maximum, minimum, sqrt
from .root_finding import LOG_TARGET_LIMIT, row_target

LAST_PLACE = 2.0**-52
# Less than this share of the unit of mass need not be in order.
LEAST_MASS = 1e-6
# Slopes may be stored in float32, so this share of a column's sum of them may be rounding.
SLOPE_ROUNDING = 1e-6
# On a soft side, mass is made or destroyed rather than moved at a price of more than so many times ρ.
SOFT_PRICE = 3.0


class Findings(NamedTuple):
    error: Values  # the L1 error of both marginals, over the unit of mass
    disorder: Values  # the same over the mass that moves, if that is less
    clumping: Values  # the mean square of the columns' errors, which is far larger if a few have them all
    dual: Values
    cost: Values  # <C, π>
    primal: Values  # that and the marginals' penalties, to first order in their errors
    bound: Values  # the dual at ε = 0, which exact transport cannot undercut
    blur: Values  # what the rows pay for not taking only their best columns
    doubt: Values  # about the most that mending the columns' errors could change the cost
    far_error: Values  # the largest relative error of a far column, or a little more
    resolution: Values  # how far `error` moves when g and the costs move by one unit in their last place
    slope: Values  # the mean of φ*''
    top_density: Values  # the mean density of the rows' heaviest pairs
    entries: Values  # how many pairs the plan has


class RowSums(NamedTuple):
    error: Values
    dual: Values
    cost: Values
    penalty: Values
    bound: Values
    top: Values
    size: Values  # of the costs
    mass: Values
    slope: Values
    top_density: Values


class ColumnSums(NamedTuple):
    error: Values
    squares: Values
    dual: Values
    paid: Values  # Σ g times the column's mass
    borrowed: Values  # the cost of the mass that leashes lend
    doubt: Values
    passing: Values  # the price of passing the errors on from column to column
    drift: Values  # how far they move the cost, to first order
    far_error: Values  # a sum of fourth powers
    resolution: Values


def target(potential: Values, inverse_rho: float) -> Values:
    """The mass that a point should carry, over its weight."""
    return row_target(potential, 0.0, inverse_rho) if inverse_rho else 0 * potential + 1


def payoff(potential: Values, inverse_rho: float) -> Values:
    """A point's term in the dual, over its weight. Its derivative is `target`."""
    return -expm1(minimum(-potential * inverse_rho, LOG_TARGET_LIMIT)) / inverse_rho if inverse_rho else potential


def row_terms(a: Values, fields: Several, epsilon: Values, inverse_rho: float) -> RowSums:
    """`fields` are those of an `Iterate`, with the density at z in the place of z."""
    f, top, top_density, mass, slope, conjugate, cost = fields
    gained = payoff(f, inverse_rho)
    return RowSums(
        a * abs(target(f, inverse_rho) - mass),
        a * (gained - epsilon * conjugate),
        a * cost,
        a * (gained - f * mass),
        a * payoff(-top, inverse_rho),
        a * mass * top,
        a * abs(cost),
        a * mass + 1e-300,  # it is divided by
        a * slope,
        a * maximum(top_density, 0.0),
    )


def column_terms(
    b: Values,
    fields: Several,
    stakes: Several,
    rows: RowSums,
    epsilon: Values,
    inverse_rho: float,
    softness: float,
    accuracy: float,
) -> ColumnSums:
    """`fields` are g, the column sums of an `Iterate`, the mass that the columns up to this one lack in all, and
    how far g has risen in this descent. `softness` is the sum of both sides' 1 / ρ.

    What the rows' own error or rounding could explain of a column's error is not held against the value.
    """
    g, mass, slope, echo, lacking, rise = fields
    price, stride, far, leash = stakes
    price = minimum(abs(g) + SOFT_PRICE / (softness + 1e-300), price)
    lack = target(g, inverse_rho) - mass - leash * rise
    stiffness = maximum((1 - SLOPE_ROUNDING) * slope - b * echo, 0.0)
    grain = LAST_PLACE * (abs(g) + rows.size / rows.mass) * stiffness / epsilon
    grain = minimum(grain, 10.0)  # a column that is lost in rounding counts for no more than its weight
    excess = maximum(abs(lack) - (accuracy + rows.error / rows.mass) * mass - 4 * grain, 0.0)
    square = far * excess * excess
    return ColumnSums(
        b * abs(lack),
        b * lack * lack / maximum(lack + mass, 1.0),
        b * (payoff(g, inverse_rho) - 0.5 * leash * rise * rise),
        b * g * mass,
        b * leash * rise * (g - 0.5 * rise),
        b * excess * price,
        abs(lacking) * stride + far * b * excess * price,
        b * lack * g,
        square * square,
        b * grain,
    )


def findings(rows: RowSums, columns: ColumnSums, entries: Values, unit: Values, dropped_share: float) -> Findings:
    """The doubt is the price of the cheaper of two ways to mend the columns.

    One moves each misplaced unit of mass, which counts in two columns, across the whole cloud. The other passes
    it from each column to the next, and is far cheaper if errors cancel among neighbours.
    """
    moving = minimum(rows.mass + LEAST_MASS * unit, unit)
    return Findings(
        (rows.error + columns.error) / unit + 2 * dropped_share,  # the most that a dropped tail hides on both sides
        (rows.error + columns.error) / moving,
        columns.squares / moving,
        rows.dual + columns.dual,
        rows.cost + columns.borrowed,
        rows.cost + rows.penalty + columns.dual - columns.paid,
        rows.bound + columns.dual,
        rows.cost + rows.top - columns.paid,
        minimum(0.5 * columns.doubt, columns.passing + abs(columns.drift)),
        sqrt(sqrt(columns.far_error)),
        columns.resolution / unit + 1e-15,
        rows.slope / unit,
        rows.top_density / rows.mass,
        entries,
    )
