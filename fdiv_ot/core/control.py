"""The control of a descent: the line search, ε-scaling, the damping factor, the step type, and when to give up.

Each backend's descent repeats the same cycle. It finds a direction, tries a step, calls `backtrack` while
`is_rejected`, and then calls `next_state`. All values are floats, one for each item, so that a kernel can keep them in
one array. `derivative` is the directional derivative of the dual along the full step, and a step's *gain ratio* is the
rise in the dual over length · derivative.
"""

import math
from typing import NamedTuple

from ..formulas import Values, maximum, sqrt, where
from .residuals import SUM_ROUNDING, Residuals
from .stopping import StopCriteria, gap_ratio, has_converged, residual_ratio
from .tuning import (
    AVERAGING_RATE,
    DAMPING_DECREASE,
    DAMPING_INCREASE,
    EPSILON_FACTOR,
    EPSILON_GRID,
    FIRST_DAMPING,
    GOOD_GAIN,
    HIGH_GAIN,
    LINEAR_GAIN,
    MAX_BACKTRACK,
    MAX_DAMPING,
    MAX_STALLED_STEPS,
    MAX_STALLED_STEPS_AT_FLOOR,
    MAX_STALLED_STEPS_AT_ROUNDING,
    MILD_SECANT_DECREASE,
    MIN_BACKTRACK,
    MIN_NEWTON_DAMPING,
    MIN_SCALED_EPSILON,
    MIN_SECANT_DAMPING,
    MIN_SECANT_SCALE,
    MIN_STEP_LENGTH,
    NEWTON_RATE,
    NEWTON_STEPS,
    PROGRESS,
    SECANT_INCREASE,
    STRONG_SECANT_DECREASE,
)

# These are the step types, in the order in which a descent falls back on them. `core.newton` explains them.
AVERAGING, NEWTON, SECANT = 0.0, 1.0, 2.0
# An item has converged as NEAR_ZERO if its cost is so small that the absolute tolerance had a say in the test.
NEAR_ZERO = 0.5


class SolverState(NamedTuple):
    """Where a descent stands, and what its next step is to be. The defaults are those of a descent about to begin."""

    epsilon: Values  # the ε at which the next step is tried
    step_type: Values = NEWTON
    running: Values = 1.0  # 0 once the descent has ended
    converged: Values = 0.0  # 1 or NEAR_ZERO if it has met the stopping test
    steps: Values = 0.0
    damping_factor: Values = FIRST_DAMPING  # the Levenberg-Marquardt parameter
    secant_scale: Values = 1.0  # a factor on the mass that the links are expected to take
    min_dual: Values = -math.inf  # the line search accepts a step that reaches this dual
    stage_steps: Values = 0.0  # the steps at this ε
    stalled_steps: Values = 0.0  # the steps in a row that made no progress
    last_ratio: Values = math.inf  # the present iterate's `residual_ratio`
    best_ratio: Values = math.inf  # that ratio when progress was last made at this ε


def is_rejected(state: SolverState, trial: Residuals, criteria: StopCriteria, length: Values, noise: Values) -> Values:
    """Return whether a trial step lowered the dual by more than rounding and `noise`."""
    rounding = noise + SUM_ROUNDING * (abs(state.min_dual) + (state.epsilon + criteria.spread) * criteria.unit_mass)
    acceptable = trial.dual >= state.min_dual - rounding
    return (length > 0) & ~acceptable & (state.min_dual > -math.inf)


def backtrack(state: SolverState, trial: Residuals, length: Values, derivative: Values) -> Values:
    """Return the next length to try, by safeguarded quadratic interpolation of the dual. 0 drops the step."""
    vertex = 0.5 * derivative * length / (derivative * length - (trial.dual - state.min_dual))
    return where(length > MIN_STEP_LENGTH, length * _clamped(vertex, MIN_BACKTRACK, MAX_BACKTRACK), 0.0)


def next_state(
    state: SolverState, residuals: Residuals, criteria: StopCriteria, length: Values, derivative: Values, solved: Values
) -> SolverState:
    """Judge an accepted step of this `length`, and plan the next one. `solved` says whether CG met its tolerance."""
    ratio = residual_ratio(residuals, criteria)
    marginals_hold = ratio <= 1
    step_type, damping_factor = _step_type_and_damping(state, residuals, ratio, length, derivative, solved)

    progressed = ~(state.stage_steps > 0) | (ratio < PROGRESS * state.best_ratio)
    stalled_steps = where(progressed, 0.0, state.stalled_steps + 1)
    patience = where(residuals.relative_error < criteria.error_floor, MAX_STALLED_STEPS_AT_FLOOR, MAX_STALLED_STEPS)
    patience = where(residuals.error < residuals.rounding_error, MAX_STALLED_STEPS_AT_ROUNDING, patience)
    within_limits = (state.steps < criteria.max_steps) & (residuals.error <= criteria.max_error)

    lower = _next_epsilon(state.epsilon, residuals, criteria, marginals_hold)
    goes_on = ((lower < state.epsilon) | ~marginals_hold) & (stalled_steps < patience) & within_limits
    new_stage = goes_on & (lower < state.epsilon) & (marginals_hold | (residuals.relative_error < criteria.stage_tol))
    epsilon = where(new_stage, lower, state.epsilon)
    # The dual is concave in ε, and `lower_bound` is its value at 0. So the present g would reach this at the new ε.
    reachable = residuals.dual + (1 - epsilon / state.epsilon) * (residuals.lower_bound - residuals.dual)
    return SolverState(
        epsilon=epsilon,
        step_type=step_type,
        running=where(goes_on, state.running, 0.0),
        converged=outcome(residuals, criteria, where(has_converged(residuals, criteria), state.running, 0.0)),
        steps=where(goes_on, state.steps + 1, state.steps),
        damping_factor=damping_factor,
        secant_scale=_secant_scale(state, residuals, length, derivative),
        min_dual=where(step_type == AVERAGING, -math.inf, reachable),
        stage_steps=where(new_stage, 0.0, state.stage_steps + 1),
        stalled_steps=stalled_steps,
        last_ratio=ratio,
        best_ratio=where(progressed, ratio, state.best_ratio),
    )


def outcome(residuals: Residuals, criteria: StopCriteria, converged: Values) -> Values:
    """Return `SolverState.converged`, given 1 for an item that has met the stopping test and 0 for another."""
    near_zero = criteria.cost_tol * maximum(abs(residuals.cost), residuals.primal) < criteria.cost_atol
    return where(near_zero, NEAR_ZERO * converged, converged)


def _step_type_and_damping(
    state: SolverState, residuals: Residuals, ratio: Values, length: Values, derivative: Values, solved: Values
) -> tuple[Values, Values]:
    """Choose the step type, and update the Levenberg-Marquardt damping from the gain ratio."""
    same_stage = state.stage_steps > 0
    searched = (state.min_dual > -math.inf) & same_stage
    spent = state.stage_steps * state.stage_steps / (NEWTON_STEPS * NEWTON_STEPS)
    late = ratio * spent * spent > 1
    slow = searched & (ratio > NEWTON_RATE * state.last_ratio) & (late | ~solved)
    keeps_averaging = (state.step_type == AVERAGING) & (~same_stage | (ratio <= AVERAGING_RATE * state.last_ratio))
    step_type = where(keeps_averaging, state.step_type, maximum(state.step_type, where(slow, SECANT, NEWTON)))
    # A secant step's gain ratio controls `secant_scale` instead, so only a cut in its length raises its damping.
    good = (residuals.dual - state.min_dual > GOOD_GAIN * length * derivative) | (state.step_type == SECANT)
    factor = where(good, DAMPING_DECREASE, DAMPING_INCREASE) * state.damping_factor / (length + MIN_STEP_LENGTH)
    factor = _clamped(factor, where(step_type == SECANT, MIN_SECANT_DAMPING, MIN_NEWTON_DAMPING), MAX_DAMPING)
    return step_type, where(step_type > state.step_type, FIRST_DAMPING, where(searched, factor, state.damping_factor))


def _secant_scale(state: SolverState, residuals: Residuals, length: Values, derivative: Values) -> Values:
    """Lower the scale after a secant step with a high gain ratio, and raise it after one that gained little."""
    gain = where(length == 1, (residuals.dual - state.min_dual) / derivative, 0.0)
    factor = where(gain > HIGH_GAIN, MILD_SECANT_DECREASE, where(gain > GOOD_GAIN, 1.0, SECANT_INCREASE))
    factor = where(gain > LINEAR_GAIN, STRONG_SECANT_DECREASE, factor)
    judged = (state.step_type == SECANT) & (state.stage_steps > 0)
    return where(judged, _clamped(factor * state.secant_scale, MIN_SECANT_SCALE, 1.0), 1.0)


def _next_epsilon(epsilon: Values, residuals: Residuals, criteria: StopCriteria, marginals_hold: Values) -> Values:
    """Return the ε of the next stage of ε-scaling, or `epsilon` if this stage is the last."""
    gap = gap_ratio(residuals, criteria, marginals_hold)
    sharp = residuals.peak_density > criteria.max_density
    crowded = (residuals.entries > criteria.max_entries) & (residuals.slackness > criteria.cost_atol)
    # Above the target, ε falls by EPSILON_FACTOR, and the last two stages share what is left evenly.
    nearer = where(epsilon > EPSILON_FACTOR * criteria.epsilon, sqrt(epsilon * criteria.epsilon), criteria.epsilon)
    nearer = where(epsilon > EPSILON_FACTOR * EPSILON_FACTOR * criteria.epsilon, epsilon / EPSILON_FACTOR, nearer)
    # From the target down, it falls along a grid while the gap is too wide and float64 can resolve the next stage.
    # The square has no variable of its own, since Triton would round that to float32.
    lower = epsilon / where(
        (gap > EPSILON_GRID * EPSILON_GRID) & ~marginals_hold, EPSILON_GRID * EPSILON_GRID, EPSILON_GRID
    )
    above_floor = epsilon > MIN_SCALED_EPSILON * criteria.spread
    resolvable = (EPSILON_GRID * residuals.rounding_error < criteria.tol) & above_floor
    lower = where((((gap > 1) & ~sharp) | crowded) & resolvable, lower, epsilon)
    return where(epsilon > criteria.epsilon, where(sharp & ~crowded, epsilon, nearer), lower)


def _clamped(value: Values, low: Values, high: Values) -> Values:
    """Clamp the value. NaN becomes `low`."""
    return where(value > low, where(value < high, value, high), low)
