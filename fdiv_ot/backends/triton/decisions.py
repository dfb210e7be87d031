"""What follows each phase of a descent, from what its parts have tallied. The choices are those of `rules`."""

import triton.language as tl

from ...core.control import AVERAGING, SECANT, backtrack, is_rejected, next_state
from ...core.newton import forcing
from ...core.residuals import ColumnSums, RowSums, assemble_residuals
from ...core.tuning import MAX_CG_ITERATIONS
from ...formulas import Values, where
from .compiler import apart
from .job import (
    AXES,
    CURVATURE,
    DERIVATIVE,
    DISTANCE,
    DROPPED_MASS,
    ENTRIES,
    EPSILON,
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
    RATIO,
    RESIDUALS,
    ROW_SUMS,
    ROW_SUMS_SIZE,
    STATE,
    TALLY,
    TURNS,
    At,
    fact,
    get,
    put,
    record,
)
from .rows import FAILED, FOUND
from .vectors import criteria_of, state_of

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
        put(at, EPSILON, (state_of(at).epsilon,))
        put(at, IS_SOLVED, (1.0,))
    return following


def _after_residual(at: At, is_first: Values) -> Values:
    """`solver.linear.conjugate_gradients`."""
    state, error, norm = state_of(at), get(at, TALLY), get(at, TALLY + 1)
    goal, turns = where(is_first, forcing(state) * error, get(at, GOAL)), where(is_first, 0.0, get(at, TURNS) + 1)
    solved = (error <= goal) | (state.step_type == AVERAGING)
    put(at, GOAL, (goal, norm, 0.0, where(is_first, 0.0, norm / get(at, NORM)), turns))
    put(at, IS_SOLVED, (solved,))
    return tl.where(
        solved | (turns >= where(state.step_type == SECANT, MOST_CAREFUL_PRODUCTS, MAX_CG_ITERATIONS)),
        SETTLING,
        TURNING,
    )


def _set_out(at: At) -> Values:
    """A careful step is held back if it still ascends then."""
    epsilon, held = get(at, EPSILON), get(at, TALLY + 1) > 0
    derivative = epsilon * where(held, get(at, TALLY + 1), get(at, TALLY))
    length = where(tl.abs(derivative) < INFINITY, 1.0, 0.0)
    put(at, IS_HELD, (held,))
    put(at, LENGTH, (length, derivative, length * epsilon))
    put(at, EPSILON, (state_of(at).epsilon,))
    return tl.full((), MOVING, tl.int32)


def _take_stock(at: At) -> Values:
    """float32 only ever brings an item nearer. Where its course would end, the transform is made again in float64."""
    state, criteria, length, derivative = state_of(at), criteria_of(at), get(at, LENGTH), get(at, DERIVATIVE)
    sums = RowSums(*record(at, ROW_SUMS, ROW_SUMS_SIZE)), ColumnSums(*record(at, TALLY, COLUMN_SUMS_SIZE))
    residuals = assemble_residuals(sums[0], sums[1], get(at, ENTRIES), criteria.unit_mass, fact(at, DROPPED_MASS))
    noise, rough, following = get(at, NOISE), get(at, IS_ROUGH) > 0, tl.full((), MOVING, tl.int32)
    put(at, PASSES, (get(at, PASSES) + 1,))
    if is_rejected(state, residuals, criteria, length, noise):
        cut = backtrack(state, residuals, length, derivative)
        put(at, LENGTH, (cut, derivative, get(at, DISTANCE) * cut / length))
    else:
        state = next_state(state, residuals, criteria, length, derivative, get(at, IS_SOLVED) > 0)
        unchecked = (state.running == 0) & (criteria.is_coarse == 0)
        resolved = residuals.error > LEAST_ROUGH_ERROR * noise * residuals.mean_slope / get(at, EPSILON)
        sound = resolved & (state.stalled_steps < MOST_ROUGH_IDLE) & (tl.abs(residuals.dual) < INFINITY)
        if rough & (unchecked | ~sound):
            put(at, IS_ROUGH, (0.0,))
            put(at, NOISE, (where(noise < INFINITY, noise, 0.0),))
        else:
            put(at, STATE, state)
            put(at, RESIDUALS, residuals)
            put(at, NOISE, (where(rough, noise, 0.0),))
            following = _next_step(at)
    return following


def _next_step(at: At) -> Values:
    state = state_of(at)
    going = (state.running > 0) & (state.steps <= get(at, LAST_STEP))
    return tl.where(going, tl.where(state.step_type == SECANT, URGING, POSING), ENDED)
