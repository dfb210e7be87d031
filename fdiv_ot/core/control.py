"""What an item does next: cut its step, take another, cool, change its manner, or stop.

Whoever runs a descent repeats: transform, measure, cut the step while it has `overshot`, and go `onward`.
All numbers here are floats, one for each item.
"""

import math
from typing import NamedTuple

from ..formulas import Values, maximum, minimum, sqrt, where
from .residuals import Findings

# The manners of a step, in the order in which an item falls back on them; `step` explains them.
AVERAGING, PLAIN, CAREFUL = 0.0, 1.0, 2.0
# Averaging goes on while each step leaves at most this share of the error.
AVERAGING_GAIN = 0.8
# A plain step is slow if it leaves more than this share. A slow one is the last if its system was not solved, or
# the item is late: the kth step at one ε should leave a shortfall of (PLAIN_STEPS / k)⁴ at most.
PLAIN_GAIN = 0.6
PLAIN_STEPS = 14
FIRST_CAUTION = 0.1
# A step is dropped once it has been cut to less than this.
SHORTEST = 1e-7
# A few far points can gain more in the dual than all the rest lose. So a step may only multiply the error by this.
MOST_GROWTH = 2.0

# A step from an error below STAGE_TOL also divides ε, by up to COOLING. Below the ε of its aim, an item
# moves by whole NOTCHes, so that where it ends hardly depends on how it got there.
STAGE_TOL = 0.45
COOLING = 6.0
NOTCH = 3.0
# Stages go no lower than this share of the costs' spread, which is far past what float64 resolves.
LEAST_EPSILON = 1e-30

# The relative error allowed to a far column, for its gradient's sake.
FAR_TOL = 0.03
# And to the mass that moves, however little that is.
MOST_DISORDER = 0.05

# A step is idle unless it gains a tenth on the best at this ε. An item stalls after so many in a row, and
# sooner if rounding explains its error.
MOST_IDLE = 150
MOST_IDLE_AT_ROUNDING = 12


class Aim(NamedTuple):
    """Where a descent is to end."""

    epsilon: Values
    tol: Values
    value_tol: Values  # the share of the cost that the columns' errors may leave in doubt
    steps: Values  # the most that it may take
    spread: Values  # of the costs
    negligible: Values  # a difference in cost that counts as none
    reach: Values  # how far in cost a potential may have to move
    unit: Values  # of mass
    imbalance: Values = 1.0  # the heavier side's weight over the lighter's
    accuracy: Values = math.inf  # it cools past `epsilon` until the cost is within this share of exact
    most_entries: Values = math.inf  # and until the plan has no more than these
    bound: Values = -math.inf  # on exact transport from below, if one is known already
    most_density: Values = math.inf  # it is cool enough, short of `epsilon`, once the top density is this
    most_error: Values = math.inf  # it gives up above this error
    rough: Values = 0.0  # 1 if its end is only a start for another, so that it need not be checked


# A descent that takes no step.
JUST_TRANSFORM = Aim(epsilon=1.0, tol=1.0, value_tol=1.0, steps=0.0, spread=1.0, negligible=1.0, reach=1.0, unit=1.0)


class Course(NamedTuple):
    """Where a descent stands, and its next step. The defaults are those of one that is about to begin."""

    epsilon: Values  # at which the step will be tried
    manner: Values = PLAIN
    going: Values = 1.0  # 0 once it has ended
    arrived: Values = 0.0  # 1 if it then met its aim
    steps: Values = 0.0
    caution: Values = FIRST_CAUTION  # a factor on the damping
    restraint: Values = 1.0  # and one on what links expect
    bar: Values = -math.inf  # the dual that the step must reach
    most_error: Values = math.inf  # and the error that it must not pass
    # counts of steps: those at this ε, and the idle ones in a row
    strain: Values = 0.0
    idle: Values = 0.0
    shortfall: Values = math.inf
    best: Values = math.inf  # the least shortfall at this ε


def shortfall(found: Findings, aim: Aim) -> Values:
    """The factor by which the marginals are still too wrong: in mass, in value, or at a far point."""
    allowed = aim.value_tol * abs(found.cost) + aim.negligible
    in_mass = maximum(found.error / aim.tol, found.disorder / (aim.tol + MOST_DISORDER))
    return maximum(maximum(in_mass, found.doubt / allowed), found.far_error / FAR_TOL)


def excess_blur(found: Findings, aim: Aim, solved: Values) -> Values:
    """The factor by which the cost may still be too far above exact transport.

    For a `solved` item that is proven. For another it is an estimate, which errs on the low side.
    """
    bound = maximum(found.bound, aim.bound)
    gap = where(solved, maximum(found.primal, found.cost) - bound, found.blur / (1 + 2 * found.error))
    exact = minimum(abs(where(solved, bound, found.cost - found.blur)), abs(found.cost))
    return gap / (aim.accuracy * (exact + 1e-300) + aim.negligible)


def has_arrived(found: Findings, aim: Aim) -> Values:
    solved = shortfall(found, aim) <= 1
    return solved & (excess_blur(found, aim, solved) <= 1)


def overshot(course: Course, found: Findings, aim: Aim, length: Values, noise: Values) -> Values:
    """Whether the dual fell short of the bar, by more than float64's rounding and any further `noise`."""
    rounding = noise + 1e-14 * (abs(course.bar) + (course.epsilon + aim.spread) * aim.unit)
    sound = (found.dual >= course.bar - rounding) & (found.error <= course.most_error)
    return (length > 0) & ~sound & (course.bar > -math.inf)


def shorter(course: Course, found: Findings, length: Values, promise: Values) -> Values:
    """The top of the parabola through what is known, within bounds. `promise` is the dual's first slope."""
    top = 0.5 * promise * length / (promise * length - (found.dual - course.bar))
    return where(length > SHORTEST, length * _between(top, 0.1, 0.45), 0.0)


def onward(course: Course, found: Findings, aim: Aim, length: Values, promise: Values, exact: Values) -> Course:
    """Take stock after a step of `length`, whose linear system was solved if `exact`, and plan the next."""
    short, same_stage = shortfall(found, aim), course.strain > 0
    manner, caution = _temper(course, found, short, length, promise, exact)
    improved = ~same_stage | (short < 0.9 * course.best)
    idle = where(improved, 0.0, course.idle + 1)
    stalled = idle >= where(found.error < found.resolution, MOST_IDLE_AT_ROUNDING, MOST_IDLE)

    cooler = _cooler(course.epsilon, found, aim, short <= 1)
    unfinished = (cooler < course.epsilon) | ~(short <= 1)
    going = unfinished & ~stalled & (course.steps < aim.steps) & (found.error <= aim.most_error)
    cooling = going & (cooler < course.epsilon) & (found.disorder <= maximum(aim.tol, STAGE_TOL))
    epsilon = where(cooling, cooler, course.epsilon)
    # The dual is concave in ε, so at a lower one the present g would reach at least this.
    bar = found.dual + (1 - epsilon / course.epsilon) * (found.bound - found.dual)
    return Course(
        epsilon,
        manner,
        where(going, course.going, 0.0),
        where(has_arrived(found, aim), course.going, 0.0),
        where(going, course.steps + 1, course.steps),
        caution,
        _restraint(course, found, length, promise),
        where(manner == AVERAGING, -math.inf, bar),
        where(cooling, math.inf, MOST_GROWTH * found.error + 0.01),
        where(cooling, 0.0, course.strain + 1),
        idle,
        short,
        where(improved, short, course.best),
    )


def _temper(
    course: Course, found: Findings, short: Values, length: Values, promise: Values, exact: Values
) -> tuple[Values, Values]:
    """The manner and caution that follow from how the last step went."""
    same_stage, averaging = course.strain > 0, course.manner == AVERAGING
    newton = (course.bar > -math.inf) & same_stage
    spent = course.strain * course.strain / (PLAIN_STEPS * PLAIN_STEPS)
    late = short * spent * spent > 1
    slow = newton & (short > PLAIN_GAIN * course.shortfall) & (late | ~exact)
    keeps_averaging = averaging & (~same_stage | (short <= AVERAGING_GAIN * course.shortfall))
    manner = where(keeps_averaging, course.manner, maximum(course.manner, where(slow, CAREFUL, PLAIN)))
    # On a parabola, a full step gains half of what its slope promised. A careful one promises nothing.
    as_promised = (found.dual - course.bar > 0.45 * length * promise) | (course.manner == CAREFUL)
    caution = where(as_promised, 0.45, 2.5) * course.caution / (length + SHORTEST)
    caution = _between(caution, where(manner == CAREFUL, 1e-12, 1e-3), 1e4)
    caution = where(manner > course.manner, FIRST_CAUTION, where(newton, caution, course.caution))
    return manner, caution


def _restraint(course: Course, found: Findings, length: Values, promise: Values) -> Values:
    """Less after a careful step that met little of the curvature that its links foresaw, as when many rows tie."""
    gain = where(length == 1, (found.dual - course.bar) / promise, 0.0)
    factor = where(gain > 0.85, 0.25, where(gain > 0.65, 0.6, where(gain > 0.45, 1.0, 4.0)))
    judged = (course.manner == CAREFUL) & (course.strain > 0)
    return where(judged, _between(factor * course.restraint, 1e-6, 1.0), 1.0)


def _cooler(epsilon: Values, found: Findings, aim: Aim, solved: Values) -> Values:
    """The ε of the next stage, or `epsilon` if this is the last."""
    blurred = excess_blur(found, aim, solved)
    sharp = found.top_density > aim.most_density
    crowded = (found.entries > aim.most_entries) & (found.blur > aim.negligible)
    # The last two stages above the aim's ε share what is left evenly.
    nearer = where(epsilon > COOLING * aim.epsilon, sqrt(epsilon * aim.epsilon), aim.epsilon)
    nearer = where(epsilon > COOLING * COOLING * aim.epsilon, epsilon / COOLING, nearer)
    lower = epsilon / where((blurred > NOTCH * NOTCH) & ~solved, NOTCH * NOTCH, NOTCH)
    may_go_lower = (NOTCH * found.resolution < aim.tol) & (epsilon > LEAST_EPSILON * aim.spread)
    lower = where((((blurred > 1) & ~sharp) | crowded) & may_go_lower, lower, epsilon)
    return where(epsilon > aim.epsilon, where(sharp & ~crowded, epsilon, nearer), lower)


def _between(value: Values, low: Values, high: Values) -> Values:
    """`low` for NaN."""
    return where(value > low, where(value < high, value, high), low)
