"""The descent as a state machine: its phases, and the choice of the next one from the totals of the last.

The rules are those of `core.control`. One program applies them, while the item's other programs wait for the result.
"""

import triton.language as tl

from ...core.control import AVERAGING, SECANT, backtrack, is_rejected, next_state
from ...core.newton import forcing
from ...core.residuals import ColumnSums, RowSums, assemble_residuals
from ...core.tuning import MAX_CG_ITERATIONS
from ...formulas import Values, where
from .compiler import noinline
from .item import Item, criteria_of, parameter, read_scalars, scalar, set_scalar, set_scalars, state_of, total
from .layout import (
    CG_BETA,
    CG_CURVATURE,
    CG_DERIVATIVE,
    CG_DIAGONAL_CURVATURE,
    CG_GOAL,
    CG_ITERATIONS,
    CG_NORM,
    CG_STATE,
    COLUMN_SUMS_SIZE,
    DROPPED_MASS,
    DUAL_NOISE,
    ENTRIES,
    EPSILON,
    IN_FLOAT32,
    INFINITY,
    IS_LINKING,
    IS_RETRY,
    IS_SOLVED,
    MATVECS,
    NEXT_PHASE,
    PASSES,
    RESIDUALS,
    ROW_SUMS,
    ROW_SUMS_SIZE,
    STATE,
    STEP_DERIVATIVE,
    STEP_LENGTH,
    STEP_SCALE,
    TOTALS,
    TRIAL_STEP,
    CgState,
    TrialStep,
)
from .line_search import NOISE_TOTAL
from .newton_system import CURVATURE, DERIVATIVE, DIAGONAL_CURVATURE, RESIDUAL_L1, RESIDUAL_NORM
from .transform import ENTRIES_FOUND, SHORT_LISTS
from .tuning import FLOAT32_ERROR_MARGIN, MAX_FLOAT32_STALLED_STEPS, MAX_SECANT_CG_ITERATIONS
from .variant import BOX_AXES, HAS_SPARSE_PLAN

# Each phase is followed by the next in number, unless its comment says otherwise.
BEGIN = 0  # no work; a descent that has paused goes on with its NEXT_PHASE
MOVE = 1  # set g to the trial point; then TRANSFORM if no pair can be pruned
LIST_CANDIDATES = 2  # then FIND_LINKS if the lists are for links
TRANSFORM = 3  # then LIST_CANDIDATES again if a list was too short
SUM_ROWS = 4
SUM_COLUMNS = 5  # then MOVE to backtrack, PREPARE_LINKS for a secant step, CG_SETUP for another step, or DONE
PREPARE_LINKS = 6  # then LIST_CANDIDATES if the cost has box bounds
FIND_LINKS = 7
CG_SETUP = 8  # then MOVE if there is nothing to solve
CG_MATVEC = 9  # then MOVE if the curvature is not positive
CG_UPDATE = 10  # then CG_MATVEC again, or MOVE once the system is solved or the iterations have run out
DONE = 11


@noinline
def next_phase(item: Item, phase: Values) -> Values:
    """Update the item's scalars from the totals of the `phase` that has just ended, and return the phase to follow."""
    following = phase + 1
    if phase == CG_MATVEC:
        if ~_choose_cg_step(item):
            following = _start_line_search(item)
    elif (phase == CG_SETUP) | (phase == CG_UPDATE):
        following = tl.full((), CG_MATVEC, tl.int32)
        if ~_test_cg_residual(item, is_first=phase == CG_SETUP):
            following = _start_line_search(item)
    elif (phase == MOVE) | (phase == PREPARE_LINKS):
        set_scalar(item, IS_LINKING, phase == PREPARE_LINKS)
        following = tl.where(
            phase == PREPARE_LINKS,
            LIST_CANDIDATES if BOX_AXES > 0 else FIND_LINKS,
            LIST_CANDIDATES if HAS_SPARSE_PLAN & (BOX_AXES > 0) else TRANSFORM,
        )
    elif phase == LIST_CANDIDATES:
        following = tl.where(scalar(item, IS_LINKING) > 0, FIND_LINKS, following)
    elif phase == FIND_LINKS:
        set_scalar(item, IS_LINKING, 0.0)
        set_scalar(item, PASSES, scalar(item, PASSES) + 2)  # one for each side
    elif phase == TRANSFORM:
        set_scalar(item, ENTRIES, total(item, ENTRIES_FOUND) + scalar(item, IS_RETRY) * scalar(item, ENTRIES))
        set_scalar(item, IS_RETRY, total(item, SHORT_LISTS) > 0)
        following = tl.where(scalar(item, IS_RETRY) > 0, LIST_CANDIDATES, following)
    elif phase == SUM_ROWS:
        set_scalars(item, ROW_SUMS, read_scalars(item, TOTALS, ROW_SUMS_SIZE))
        # In float64 the last noise is kept, since the dual that this trial must reach may come from float32.
        noise = where(scalar(item, IN_FLOAT32) > 0, total(item, NOISE_TOTAL), scalar(item, DUAL_NOISE))
        set_scalar(item, DUAL_NOISE, noise)
    elif phase == SUM_COLUMNS:
        following = _judge_trial(item)
    elif scalar(item, NEXT_PHASE) != BEGIN:  # BEGIN, after a pause
        following = scalar(item, NEXT_PHASE).to(tl.int32)
        set_scalar(item, NEXT_PHASE, BEGIN)
    else:  # BEGIN, for the first time
        set_scalar(item, EPSILON, state_of(item).epsilon)
        set_scalar(item, IS_SOLVED, 1.0)
    return following


def _choose_cg_step(item: Item) -> Values:
    """Store pᵀ S p = uᵀ S u - β² times its last value, and α. Return whether that curvature is positive."""
    beta, matvecs = scalar(item, CG_BETA), scalar(item, MATVECS)
    earlier = where(beta > 0, beta * beta * scalar(item, CG_CURVATURE), 0.0)
    curvature = scalar(item, CG_DIAGONAL_CURVATURE) - total(item, CURVATURE) - earlier
    set_scalars(item, CG_CURVATURE, (curvature, scalar(item, CG_NORM) / curvature))
    set_scalar(item, MATVECS, matvecs + 1)
    return curvature > 0


def _test_cg_residual(item: Item, is_first: Values) -> Values:
    """Apply the stopping test of `solver.conjugate_gradients`, store β, and return whether to iterate on."""
    state, l1_norm, norm = state_of(item), total(item, RESIDUAL_L1), total(item, RESIDUAL_NORM)
    cg = CgState(
        goal=where(is_first, forcing(state) * l1_norm, scalar(item, CG_GOAL)),
        norm=norm,
        beta=where(is_first, 0.0, norm / scalar(item, CG_NORM)),
        iterations=where(is_first, 0.0, scalar(item, CG_ITERATIONS) + 1),
        diagonal_curvature=total(item, DIAGONAL_CURVATURE),
        derivative=total(item, DERIVATIVE),
    )
    solved = (l1_norm <= cg.goal) | (state.step_type == AVERAGING)
    set_scalars(item, CG_STATE, cg)
    set_scalar(item, IS_SOLVED, solved)
    return ~solved & (cg.iterations < where(state.step_type == SECANT, MAX_SECANT_CG_ITERATIONS, MAX_CG_ITERATIONS))


def _start_line_search(item: Item) -> Values:
    """Make the full step the first trial, at the state's ε, and return the next phase.

    A step whose derivative is not finite gets length 0.
    """
    epsilon = scalar(item, EPSILON)
    derivative = epsilon * scalar(item, CG_DERIVATIVE)
    length = where(tl.abs(derivative) < INFINITY, 1.0, 0.0)
    set_scalars(item, TRIAL_STEP, TrialStep(length=length, derivative=derivative, scale=length * epsilon))
    set_scalar(item, EPSILON, state_of(item).epsilon)
    return tl.full((), MOVE, tl.int32)


def _judge_trial(item: Item) -> Values:
    """Backtrack from the trial step or accept it, and return the next phase.

    Only a coarse descent may end in float32. If another would, or if float32 no longer resolves the error, the item
    changes to float64 and evaluates the same trial again.
    """
    state, criteria = state_of(item), criteria_of(item)
    length, derivative = scalar(item, STEP_LENGTH), scalar(item, STEP_DERIVATIVE)
    rows = RowSums(*read_scalars(item, ROW_SUMS, ROW_SUMS_SIZE))
    columns = ColumnSums(*read_scalars(item, TOTALS, COLUMN_SUMS_SIZE))
    entries = scalar(item, ENTRIES)
    residuals = assemble_residuals(rows, columns, entries, criteria.unit_mass, parameter(item, DROPPED_MASS))
    noise, in_float32, following = scalar(item, DUAL_NOISE), scalar(item, IN_FLOAT32) > 0, tl.full((), MOVE, tl.int32)
    set_scalar(item, PASSES, scalar(item, PASSES) + 1)
    if is_rejected(state, residuals, criteria, length, noise):
        shorter = backtrack(state, residuals, length, derivative)
        scale = scalar(item, STEP_SCALE) * shorter / length
        set_scalars(item, TRIAL_STEP, TrialStep(length=shorter, derivative=derivative, scale=scale))
    else:
        state = next_state(state, residuals, criteria, length, derivative, scalar(item, IS_SOLVED) > 0)
        is_final = (state.running == 0) & (criteria.is_coarse == 0)
        resolved = residuals.error > FLOAT32_ERROR_MARGIN * noise * residuals.mean_slope / scalar(item, EPSILON)
        reliable = resolved & (state.stalled_steps < MAX_FLOAT32_STALLED_STEPS) & (tl.abs(residuals.dual) < INFINITY)
        if in_float32 & (is_final | ~reliable):
            set_scalar(item, IN_FLOAT32, 0.0)
            set_scalar(item, DUAL_NOISE, where(noise < INFINITY, noise, 0.0))
        else:
            set_scalars(item, STATE, state)
            set_scalars(item, RESIDUALS, residuals)
            set_scalar(item, DUAL_NOISE, where(in_float32, noise, 0.0))
            following = tl.where(state.running > 0, tl.where(state.step_type == SECANT, PREPARE_LINKS, CG_SETUP), DONE)
    return following
