"""What follows each phase of a descent, from what its parts have tallied. The choices are those of `rules`."""

import triton.language as tl

from ...core.control import AVERAGING, CAREFUL, onward, overshot, shorter
from ...core.newton import MOST_PRODUCTS, forcing
from ...core.residuals import ColumnSums, RowSums, findings
from ...formulas import Values, where
from .compiler import apart
from .job import (
    AXES,
    COURSE,
    CURVATURE,
    DISTANCE,
    DROPPED_SHARE,
    ENTRIES,
    EPSILON,
    FINDINGS,
    FLOORED,
    GOAL,
    INFINITY,
    IS_HELD,
    IS_LINKING,
    IS_RETRY,
    IS_ROUGH,
    IS_SOLVED,
    LAST_STEP,
    LENGTH,
    NOISE,
    NORM,
    PASSES,
    PRODUCTS,
    PROMISE,
    RATIO,
    ROW_SUMS,
    ROW_SUMS_SIZE,
    TALLY,
    TURNS,
    At,
    fact,
    get,
    put,
    record,
)
from .rows import FAILED, FOUND
from .vectors import aim_of, course_of

STARTING, MOVING, LISTING, TRANSFORMING, SUMMING, MEASURING = range(6)
URGING, LINKING, POSING, TURNING, MULTIPLYING, ADVANCING, SETTLING, ENDED = range(6, 14)
COLUMN_SUMS_SIZE = len(ColumnSums._fields)
# Without a factor, a careful step takes more products.
MOST_CAREFUL_PRODUCTS = 300
# An item leaves float32 after so many idle steps, or once its error is within this factor of float32's.
MOST_ROUGH_IDLE = 10
LEAST_ROUGH_ERROR = 1.0


@apart
def decide(at: At, phase: Values) -> Values:
    """The next phase. Unless said otherwise here, that is the next by number."""
    following = phase + 1
    if phase == MULTIPLYING:
        curvature = get(at, CURVATURE) - get(at, TALLY)
        put(at, RATIO, (get(at, NORM) / curvature,))
        put(at, PRODUCTS, (get(at, PRODUCTS) + 1,))
        following = tl.where(curvature > 0, following, SETTLING)
    elif phase == TURNING:
        put(at, CURVATURE, (get(at, TALLY),))
    elif (phase == POSING) | (phase == ADVANCING):
        following = _after_residual(at, phase == POSING)
    elif phase == SETTLING:
        following = _set_out(at)
    elif (phase == MOVING) | (phase == URGING):
        put(at, IS_LINKING, (phase == URGING,))
        following = tl.where(
            phase == URGING, LISTING if AXES > 0 else LINKING, LISTING if FLOORED & (AXES > 0) else TRANSFORMING
        )
    elif phase == LISTING:
        following = tl.where(get(at, IS_LINKING) > 0, LINKING, following)
    elif phase == LINKING:
        put(at, IS_LINKING, (0.0,))
        put(at, PASSES, (get(at, PASSES) + 2,))
    elif phase == TRANSFORMING:
        put(at, ENTRIES, (get(at, TALLY + FOUND) + get(at, IS_RETRY) * get(at, ENTRIES),))
        put(at, IS_RETRY, (get(at, TALLY + FAILED) > 0,))
        following = tl.where(get(at, IS_RETRY) > 0, LISTING, following)
    elif phase == SUMMING:
        put(at, ROW_SUMS, record(at, TALLY, ROW_SUMS_SIZE))
        put(at, NOISE, (where(get(at, IS_ROUGH) > 0, get(at, TALLY + ROW_SUMS_SIZE), get(at, NOISE)),))
    elif phase == MEASURING:
        following = _take_stock(at)
    elif get(at, PASSES) > 0:  # it resumes
        following = _next_step(at)
    else:
        put(at, EPSILON, (course_of(at).epsilon,))
        put(at, IS_SOLVED, (1.0,))
    return following


def _after_residual(at: At, is_first: Values) -> Values:
    """`solver.linear.conjugate_gradients`."""
    course, error, norm = course_of(at), get(at, TALLY), get(at, TALLY + 1)
    goal, turns = where(is_first, forcing(course) * error, get(at, GOAL)), where(is_first, 0.0, get(at, TURNS) + 1)
    solved = (error <= goal) | (course.manner == AVERAGING)
    put(at, GOAL, (goal, norm, 0.0, where(is_first, 0.0, norm / get(at, NORM)), turns))
    put(at, IS_SOLVED, (solved,))
    return tl.where(
        solved | (turns >= where(course.manner == CAREFUL, MOST_CAREFUL_PRODUCTS, MOST_PRODUCTS)), SETTLING, TURNING
    )


def _set_out(at: At) -> Values:
    """A careful step is held back if it still ascends then."""
    epsilon, held = get(at, EPSILON), get(at, TALLY + 1) > 0
    promise = epsilon * where(held, get(at, TALLY + 1), get(at, TALLY))
    length = where(tl.abs(promise) < INFINITY, 1.0, 0.0)
    put(at, IS_HELD, (held,))
    put(at, LENGTH, (length, promise, length * epsilon))
    put(at, EPSILON, (course_of(at).epsilon,))
    return tl.full((), MOVING, tl.int32)


def _take_stock(at: At) -> Values:
    """float32 only ever brings an item nearer. Where its course would end, the transform is made again in float64."""
    course, aim, length, promise = course_of(at), aim_of(at), get(at, LENGTH), get(at, PROMISE)
    sums = RowSums(*record(at, ROW_SUMS, ROW_SUMS_SIZE)), ColumnSums(*record(at, TALLY, COLUMN_SUMS_SIZE))
    found = findings(sums[0], sums[1], get(at, ENTRIES), aim.unit, fact(at, DROPPED_SHARE))
    noise, rough, following = get(at, NOISE), get(at, IS_ROUGH) > 0, tl.full((), MOVING, tl.int32)
    put(at, PASSES, (get(at, PASSES) + 1,))
    if overshot(course, found, aim, length, noise):
        cut = shorter(course, found, length, promise)
        put(at, LENGTH, (cut, promise, get(at, DISTANCE) * cut / length))
    else:
        course = onward(course, found, aim, length, promise, get(at, IS_SOLVED) > 0)
        unchecked = (course.going == 0) & (aim.rough == 0)
        resolved = found.error > LEAST_ROUGH_ERROR * noise * found.slope / get(at, EPSILON)
        sound = resolved & (course.idle < MOST_ROUGH_IDLE) & (tl.abs(found.dual) < INFINITY)
        if rough & (unchecked | ~sound):
            put(at, IS_ROUGH, (0.0,))
            put(at, NOISE, (where(noise < INFINITY, noise, 0.0),))
        else:
            put(at, COURSE, course)
            put(at, FINDINGS, found)
            put(at, NOISE, (where(rough, noise, 0.0),))
            following = _next_step(at)
    return following


def _next_step(at: At) -> Values:
    course = course_of(at)
    going = (course.going > 0) & (course.steps <= get(at, LAST_STEP))
    return tl.where(going, tl.where(course.manner == CAREFUL, URGING, POSING), ENDED)
