"""Secant curvature on nearly active pairs, which keeps a Newton step from overshooting where the plan is sparse.

A pair that carries little or no mass has a slope φ*'' near zero, so the Hessian does not see it. Each row and column
is therefore *linked* to the SECANT_LINKS such pairs that would be the next to take up mass. A link's slope is replaced
by that of the secant of φ*' from its present density to the one that it is expected to reach. That holds every point
back on its own scale of costs. A link is expected to take the share demand_j · supply_i of its lighter end's weight.

These links, with SAMPLED_LINKS active pairs for each point, are the edges of a graph. An approximate Cholesky factor
of its Laplacian preconditions the step's linear system.
"""

from typing import Any

from ..formulas import Values, maximum, minimum, sqrt, where
from .control import SolverState
from .residuals import Residuals
from .stopping import StopCriteria
from .tuning import (
    DAMPING_DEMAND,
    DEFICIT_DEMAND,
    ERROR_DEMAND,
    INACTIVE_SLOPE,
    MIN_EXPECTED_SHARE,
    SAMPLED_LINKS,
    SECANT_LINKS,
    SQUARED_ERROR_DEMAND,
    SURPLUS_DEMAND,
)

phi: Any = None  # the divergence, as in `root_finding`

LINKS = SECANT_LINKS + SAMPLED_LINKS
# Multiples of the golden ratio, modulo 1, serve as random numbers. Every solve is then repeatable.
GOLDEN = 0.6180339887498949


def link_demand(
    state: SolverState, residuals: Residuals, criteria: StopCriteria, deficit: Values, mass: Values
) -> Values:
    """Return a column's factor on the mass that its first link is expected to take.

    It has a part for the column's own deficit or surplus, and a part for what must pass through it to others.
    """
    root = _root_of_mass(maximum(deficit + mass, mass))
    own = DEFICIT_DEMAND * maximum(deficit, 0.0) + SURPLUS_DEMAND * minimum(maximum(-deficit, 0.0), 1.0)
    passing = ERROR_DEMAND * residuals.relative_error + SQUARED_ERROR_DEMAND * residuals.squared_error
    passing = minimum(passing + DAMPING_DEMAND * state.damping_factor, 1.0)
    return state.secant_scale * sqrt(criteria.mass_ratio) * (own / root + passing * root)


def link_supply(mass: Values) -> Values:
    """Return a row's factor on the mass that its links are expected to take, given its `row_mass`."""
    return _root_of_mass(mass)


def _root_of_mass(mass: Values) -> Values:
    """On a soft side, a point may have far less mass than weight. A link expects the geometric mean of its two ends."""
    return sqrt(minimum(mass, 1.0) + 1e-12)


def inactive_slope(full: Values) -> Values:
    """Return the slope below which a pair may be linked, given the density at which it would carry a whole point."""
    return INACTIVE_SLOPE * phi.slope(phi.exponent(full), full)


def link_distance(gap: Values, square: Values) -> Values:
    """Return gap² / square. A row is linked to the inactive pairs for which this is least.

    `gap` is the difference in exponent from the row's best pair. `square` is the squared distance between the two
    columns for a quadratic cost in few dimensions, and 1 otherwise. The result is then how far the row lies from the
    boundary between their Laguerre cells, squared, which finds the right partner even across a jump in the map.
    """
    return gap * gap / (square + 1e-300)


def link_slopes(t: Values, min_exponent: float, expected: Values) -> tuple[Values, Values]:
    """Return the slope at the exponent t, and how much steeper the secant is up to an `expected` more density."""
    p = where(t > min_exponent, phi.density(t), 0.0)
    slope = where(p > 0, phi.slope(t, p), 0.0)
    extra = expected / (phi.exponent(p + expected) - t) - slope
    return slope, where(expected > MIN_EXPECTED_SHARE * p, where(extra > 0, extra, 0.0), 0.0)
