"""The formulas of partial transport, in which the plan has a given mass and no point carries more than its weight.

Its dual is that of balanced transport under two bounds. Every f_i is at most 0, so a row's c-transform is clipped
there. Every g_j is at most the *price* λ = max g, which is the cost of the last unit of mass. The dual also gains the
term -λ · spare, where the *spare* weight is the columns' total weight less the mass.

A point at its bound is *capped*, and only such a point may have *slack*, which is weight that it leaves unused. The
capped columns share the one unknown λ, and the one equation that their slack adds up to the spare weight. So a step
moves them together, and clips the other columns at their new potential. That is a projected Newton method.
"""

from ..formulas import Values, maximum, where
from .tuning import EMPTY_COLUMN_SHARE, MIN_DAMPED_SHARE

# This stands for an infinite diagonal entry, which holds a capped point still in the preconditioner.
GROUNDED = 1e100


def max_exponent(ceiling: Values, best_profit: Values, epsilon: Values, origin: Values) -> Values:
    """Return the z at which a row's potential reaches its `ceiling`, which is inf unless the transport is partial."""
    return (ceiling + best_profit) / epsilon - origin


def row_potential(z: Values, ceiling: Values, best_profit: Values, epsilon: Values, origin: Values) -> Values:
    """Return f for a row's largest exponent z. It is exactly the `ceiling` in a capped row."""
    return where(
        z >= max_exponent(ceiling, best_profit, epsilon, origin), ceiling, epsilon * (z + origin) - best_profit
    )


def is_capped(b: Values, g: Values, mass: Values, price: Values, least_mass: Values) -> Values:
    """Mark the columns at the price that are not overfull, or else the one of them that has the `least_mass`."""
    return (b > 0) & (g >= price) & (mass <= maximum(least_mass, 1.0))


def error_share(mass: Values) -> Values:
    """Return a capped column's share of the error in the plan's mass. Those with mass would be the first to change."""
    return mass + EMPTY_COLUMN_SHARE


def column_slack(mass: Values, shortage: Values) -> Values:
    """Return a capped column's slack over its weight. `shortage` is the missing mass over Σ b · `error_share`."""
    return 1 - mass - shortage * error_share(mass)


def damped_share(slack: Values) -> Values:
    """Return the factor on a column's damping. The many empty columns would otherwise hold the price back."""
    return maximum(1 - slack, MIN_DAMPED_SHARE)


def price_change(peak_excess: Values, epsilon: Values, next_epsilon: Values) -> Values:
    """Return the constant to add to g when ε falls, so that the densities stay about the same.

    In balanced transport the c-transform absorbs it, but a capped row cannot, and would fill up at once.
    """
    return (next_epsilon / epsilon - 1) * peak_excess
