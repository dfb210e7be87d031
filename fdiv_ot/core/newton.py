"""The direction of a step, in each of three manners.

A *plain* step is a damped Newton step on the dual as a function of g, by conjugate gradients on the Hessian's
diagonal. It is blind to a pair until that carries mass, so it fails where plans are sharp.

A *careful* step looks ahead. Each row and column is *linked* to the few light pairs that would be next to take up
mass, and those get the slope of a chord up to the mass that they may soon carry. So every point is held back on its
own scale of costs. The links, with a few heavy pairs drawn at random, are factored to precondition the solve.

Where both sides are the same, f = g at the solution. *Averaging* the two needs no linear solve, and often suffices.

The figures were tuned for the least work over clouds of many shapes, sizes and dimensions.
"""

from typing import Any

from ..formulas import Several, Values, maximum, minimum, sqrt, where
from .control import CAREFUL, Aim, Course
from .residuals import Findings

phi: Any = None  # the divergence, as in `root`

MOST_PRODUCTS = 60
# A floor under the diagonal, relative to it, so that rounding cannot make the system singular.
LEAST_DAMPING = 1e-14
# A point has AHEAD links to light pairs, each expected to take half the mass of the last, and DRAWN more.
AHEAD = 3
DRAWN = 3
LINKS = AHEAD + DRAWN
# Multiples of this, modulo 1, serve as random numbers. Every solve is then repeatable.
GOLDEN = 0.6180339887498949


def relaxation(course: Course) -> Values:
    """How far an averaging step goes.

    A length r leaves 1 - r (1 + λ) of each mode of the error, with λ about between 0 and 1. A half removes
    the constant mode, and the other two lengths are Chebyshev's for that range.
    """
    return where(course.strain <= 1, 0.5, 0.87 - 0.32 * (course.strain % 2))


def damping(course: Course, found: Findings, aim: Aim, epsilon: Values, lack: Values) -> Values:
    """What a column with this `lack` of mass adds to the Hessian's diagonal, over its weight.

    In a plain step, the part in |lack| bounds the move even where the support has come apart, and the part in
    lack² holds back nearly empty columns. In a careful one, links do that, and slopes span too many orders to
    have a mean; so it is damped in units of the cost, until many cuts have made it very cautious.
    """
    error, short = minimum(found.disorder, 1.0), maximum(lack, 0.0)
    plain = found.slope * (course.caution * (error + abs(lack)) + 0.3 * short * short)
    careful = course.caution * (error * epsilon / aim.reach + 1e-5 * course.caution * found.slope * abs(lack))
    return where(course.manner == CAREFUL, careful, plain)


def forcing(course: Course) -> Values:
    """The share of its residual that a linear solve may leave: about a tenth, or more if the aim needs no better."""
    return minimum(maximum(0.5 / course.shortfall, where(course.manner == CAREFUL, 0.2, 0.1)), 0.5)


def urge(course: Course, found: Findings, aim: Aim, lack: Values, mass: Values) -> Values:
    """The share of the lighter end's weight that a column's first link should expect to take.

    An empty column's links add up to about one point, so that it lands just on them. Where a few columns hold
    most of the error, whole points' worth must pass along the links around them.
    """
    demand = _root_of_mass(maximum(lack + mass, mass))
    own = 0.5 * maximum(lack, 0.0) + 0.2 * minimum(maximum(-lack, 0.0), 1.0)
    common = minimum(0.2 * found.disorder + 3 * found.clumping + 0.1 * course.caution, 1.0)
    return course.restraint * sqrt(aim.imbalance) * (own / demand + common * demand)


def supply(mass: Values) -> Values:
    """A row's factor on that."""
    return _root_of_mass(mass)


def _root_of_mass(mass: Values) -> Values:
    """On a soft side, a point may have far less mass than weight. A link expects the geometric mean of its ends'."""
    return sqrt(minimum(mass, 1.0) + 1e-12)


def light_slope(full: Values) -> Values:
    """Pairs count as light below this slope, given the density at which one would carry a `full` point."""
    return 0.5 * phi.slope(phi.exponent(full), full)


def remoteness(gap: Values, square: Values) -> Values:
    """Links go to the light pairs for which this is least, given the `gap` in exponent from the row's best pair.

    `square` is the squared distance between their two columns, for a quadratic cost in few dimensions, else 1.
    The gap over that distance is how far the row is from changing columns. So it sees across a jump in the map.
    """
    return gap * gap / (square + 1e-300)


def link_slopes(t: Values, floor: float, expected: Values) -> tuple[Values, Values]:
    """The slope at exponent t, and how much steeper the chord is up to an `expected` more density."""
    p = where(t > floor, phi.density(t), 0.0)
    slope = where(p > 0, phi.slope(t, p), 0.0)
    steeper = expected / (phi.exponent(p + expected) - t) - slope
    return slope, where(expected > 1e-3 * p, where(steeper > 0, steeper, 0.0), 0.0)


def link_room(t: Values, weight: Values, partner: Values, wanted: Values, given: Values) -> Values:
    """How far a column's link may rise before the column would surely be overfull, given its urge and the supply."""
    rows = maximum(weight * maximum(wanted, 1.0) / (partner * given), 1.0)  # like this one, that it could take in
    return (maximum(phi.exponent(1 / maximum(weight, partner)) - t, 0.0) + 1e-300) * rows


def held_back(move: Values, limits: Several) -> Values:
    """A column's move, cut so that it overfills at most one of its links.

    Past a chord's end a pair is far steeper, so a column in a deep hole would otherwise land on thousands of rows.
    """
    one, two, three = limits
    return minimum(move, maximum(minimum(one, two), minimum(maximum(one, two), three)))
