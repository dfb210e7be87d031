"""`solver.descent` as one kernel, in which each item takes its own steps with no Python between them.

The decisions are those of `core.control`. One thread leads each item, and posts the passes and matvecs as tasks for the
worker pool. As in `system`, a step in g is ε times the vector SOLUTION.
"""

import math
from typing import Any

import numpy as np

from ....core.control import AVERAGING, SECANT, SolverState, backtrack, is_rejected, next_state
from ....core.newton import relaxation
from ....core.residuals import ColumnSums, Residuals, RowSums, assemble_residuals, column_terms, row_terms
from ....core.stopping import StopCriteria
from ..compiler import built_with
from ..passes.actions import BEST_PROFIT, ENTRIES, PEAK_DENSITY, ROW_CONJUGATE, ROW_COST, ROW_MASS, ROW_SLOPE, F
from ..passes.sums import piece_count
from ..runtime.atomics import FINISHED, NEXT, STOP, atomic_load, fetch_add
from ..runtime.lanes import WIDTH, Lanes, broadcast, lane_sum, load, minimum, store, to_tuple, where
from ..runtime.pool import back_off, call_task, run_task, take_parts
from ..runtime.references import reference_to
from ..tuning import LIKELY_LAST_RATIO
from .job import (
    BEGIN,
    COLUMN_MASS,
    COLUMN_SCHUR,
    COLUMN_SLOPE,
    DESCENT_TASK,
    G_AT_START,
    G_BEFORE_STEP,
    IS_FIRST,
    IS_OUTLIER,
    MATVEC,
    MOVE_COST,
    NEIGHBOUR_COST,
    NEWTON_STEP_TASK,
    PASS_LIMIT_UNIT,
    PASSES,
    PROXIMAL_WEIGHT,
    RECOMPUTED_MATVEC_TASK,
    REDUCE_COLUMNS_TASK,
    SECANT_STEP_TASK,
    SLACK,
    SOLUTION,
    SOLVE_SYSTEM,
    TEMPORARY,
    TRANSFORM_TASK,
    WITH_GRADIENTS,
    G,
    Job,
)
from .slack import add_price_change, find_slack, first_capped
from .system import CRITERIA_SIZE, STATE_SIZE, deficit_of, run_matvec

ROW_SUMS, COLUMN_SUMS = (len(each._fields) for each in (RowSums, ColumnSums))


def run(
    thread: int, counters: np.ndarray, arrays: Job, opcode: int, active: np.ndarray, limit: int, gradients: bool
) -> None:
    """Carry out `opcode` on the `active` (B,) items that this thread claims, and then help with the other items.

    A descent pauses once its item has made `limit` passes. For SOLVE_SYSTEM, `limit` bounds the CG iterations.
    """
    job = reference_to(arrays)
    while True:
        item = fetch_add(counters, NEXT, 1)
        if item >= len(active):
            break
        if active[item] and opcode == MATVEC:
            run_matvec(job, thread, counters, item)
        elif active[item] and opcode == SOLVE_SYSTEM:
            call_task(job.tasks[NEWTON_STEP_TASK], job, thread, counters, item, limit)
        elif active[item]:
            flags = IS_FIRST * (opcode == BEGIN) + WITH_GRADIENTS * gradients
            call_task(job.tasks[DESCENT_TASK], job, thread, counters, item, flags + PASS_LIMIT_UNIT * limit)
        fetch_add(counters, FINISHED, 1)
    spins = 0
    while job.inputs.parts > 1 and atomic_load(counters, FINISHED) < len(active) and not atomic_load(counters, STOP):
        for item in range(len(active)):
            spins *= not take_parts(job, thread, counters, item, job.slots[item])
        spins = back_off(counters, spins)


@built_with(no_cpython_wrapper=True)
def descend(job: Job, thread: int, counters: np.ndarray, item: int, flags: int) -> None:
    """Step one item until its descent ends, reaches its limit on passes, or needs a task that has not been built."""
    is_first, gradients, limit = flags & IS_FIRST > 0, flags & WITH_GRADIENTS > 0, flags // PASS_LIMIT_UNIT
    criteria = StopCriteria(*to_tuple(job.criteria[item], CRITERIA_SIZE))
    state = SolverState(*to_tuple(job.states[item], STATE_SIZE))
    wants_gradients = job.transform.wants_gradients
    while state.running and job.work[item, PASSES] < limit and not atomic_load(counters, STOP):
        epsilon, length, derivative, solved = job.inputs.epsilon[item], 0.0, 0.0, True

        # 1. Find a direction. The first turn has none, and only evaluates the starting g.
        if not is_first:
            task = job.tasks[SECANT_STEP_TASK if state.step_type == SECANT else NEWTON_STEP_TASK]
            if state.step_type == AVERAGING:
                _averaging_direction(job, item, relaxation(state) / epsilon)
            elif task and (job.transform.slopes.complete[item] or job.tasks[RECOMPUTED_MATVEC_TASK]):
                call_task(task, job, thread, counters, item, 0)
                solved = job.solved[item]
            else:  # `Workspace.descend` builds the missing task, and resumes
                break
            derivative = epsilon * _directional_derivative(job, item)
            length = 1.0 if math.isfinite(derivative) else 0.0
            if job.inputs.ceiling < math.inf:
                add_price_change(job, item, epsilon, state.epsilon)
            wants_gradients[item] = gradients and state.last_ratio < LIKELY_LAST_RATIO and state.epsilon == epsilon

        # 2. Search along it.
        _begin_line_search(job, item, state.epsilon)
        capped = first_capped(job, item) if criteria.spare > 0 and not is_first else -1
        job.inputs.keeps_shortlists[item] = state.step_type == SECANT
        while True:
            _move(job, item, length * epsilon, capped)
            residuals = _evaluate(job, thread, counters, item, criteria.unit_mass, criteria.spare)
            if not is_rejected(state, residuals, criteria, length, 0.0) or atomic_load(counters, STOP):
                break
            length = backtrack(state, residuals, length, derivative)

        # 3. Plan the next step. If this was the last and its transform left out the gradients, repeat that with them.
        state, is_first = next_state(state, residuals, criteria, length, derivative, solved), False
        if gradients and not (state.running or wants_gradients[item]):
            wants_gradients[item] = True
            residuals = _evaluate(job, thread, counters, item, criteria.unit_mass, criteria.spare)
        store_record(job.states[item], state)
        store_record(job.residuals[item], residuals)


def _averaging_direction(job: Job, item: int, length: float) -> None:
    """Set SOLUTION to length · (f - g), the averaging step of a symmetric problem."""
    f, g = job.transform.rows[F, item], job.columns[G, item]
    for tile in range(len(g) // WIDTH):
        store(job.vectors[SOLUTION, item], tile, length * (load(f, tile) - load(g, tile)))


def _directional_derivative(job: Job, item: int) -> float:
    """Return Σ_j b_j deficit_j v_j, the derivative of the dual along the vector v in SOLUTION."""
    b, v, derivative = job.inputs.b[item], job.vectors[SOLUTION, item], broadcast(0.0)
    for tile in range(job.columns.shape[2] // WIDTH):
        derivative += load(b, tile) * deficit_of(job, item, tile) * load(v, tile)
    return lane_sum(derivative)


def _begin_line_search(job: Job, item: int, epsilon: float) -> None:
    """Save the g that the trials start from, and set their ε. At a new ε, the old z is discarded as a guess."""
    for tile in range(job.columns.shape[2] // WIDTH):
        store(job.columns[G_BEFORE_STEP, item], tile, load(job.columns[G, item], tile))
    if epsilon != job.inputs.epsilon[item]:
        job.inputs.epsilon[item] = epsilon
        for group in range(job.inputs.last_group):
            store(job.inputs.z[item], group, broadcast(math.inf))


def _move(job: Job, item: int, distance: float, capped: int) -> None:
    """Set g = G_BEFORE_STEP + distance · SOLUTION, clipped at g[capped] unless `capped` is -1."""
    g, step = job.columns[G, item], job.vectors[SOLUTION, item]
    for tile in range(len(step) // WIDTH):
        change = distance * load(step, tile) if distance else broadcast(0.0)
        store(g, tile, load(job.columns[G_BEFORE_STEP, item], tile) + change)
    for tile in range(len(step) // WIDTH * (capped >= 0)):
        store(g, tile, minimum(load(g, tile), g[capped]))


@built_with(forceinline=False)
def _evaluate(job: Job, thread: int, counters: np.ndarray, item: int, unit_mass: float, spare: float) -> Residuals:
    """Compute the c-transform of g, and return the residuals there."""
    inputs, g = job.inputs, job.columns[G, item]
    for tile in range(len(g) // WIDTH):
        store(inputs.g[item], tile, where(load(inputs.b[item], tile) > 0, load(g, tile), -math.inf))
    job.transform.slopes.complete[item] = True
    slot = job.slots[item]
    run_task(job, thread, counters, item, slot, job.tasks[TRANSFORM_TASK], inputs.parts)
    run_task(job, thread, counters, item, slot, job.tasks[REDUCE_COLUMNS_TASK], piece_count(job.transform.columns))
    job.work[item, PASSES] += 1
    if spare > 0:
        find_slack(job, item, spare)
    return _residuals(job, item, unit_mass)


def _residuals(job: Job, item: int, unit_mass: float) -> Residuals:
    """Return the residuals of an item's last transform, by summing the terms of `core.residuals` over both sides."""
    inputs, running_sums, entries = job.inputs, job.running_sums[item], broadcast(0.0)
    rows, columns, epsilon = job.transform.rows, job.columns, inputs.epsilon[item]
    for group in range(inputs.first_group, inputs.last_group):
        fields = (
            load(rows[F, item], group),
            load(rows[BEST_PROFIT, item], group),
            load(rows[PEAK_DENSITY, item], group),
            load(rows[ROW_MASS, item], group),
            load(rows[ROW_SLOPE, item], group),
            load(rows[ROW_CONJUGATE, item], group),
            load(rows[ROW_COST, item], group),
        )
        _add_terms(
            running_sums, row_terms(load(inputs.a[item], group), fields, epsilon, inputs.inverse_rho, inputs.ceiling)
        )
        entries += load(rows[ENTRIES, item], group)
    _finish_sums(running_sums, ROW_SUMS)
    row_sums = RowSums(*to_tuple(running_sums[-ROW_SUMS:], ROW_SUMS))
    running_deficit, so_far, both_inverse_rho = job.vectors[TEMPORARY, item], 0.0, inputs.inverse_rho + job.inverse_rho
    for tile in range(len(running_deficit) // WIDTH):
        store(running_deficit, tile, load(inputs.b[item], tile) * deficit_of(job, item, tile))
    for j in range(len(running_deficit)):
        running_deficit[j] = so_far = so_far + running_deficit[j]
    for tile in range(len(running_deficit) // WIDTH):
        sums = (
            load(columns[G, item], tile),
            load(columns[COLUMN_MASS, item], tile),
            load(columns[COLUMN_SLOPE, item], tile),
            load(columns[COLUMN_SCHUR, item], tile),
            load(running_deficit, tile),
            load(columns[G, item], tile) - load(columns[G_AT_START, item], tile),
            load(columns[SLACK, item], tile),
        )
        b = load(inputs.b[item], tile)
        sensitivity = (
            load(columns[MOVE_COST, item], tile),
            load(columns[NEIGHBOUR_COST, item], tile),
            load(columns[IS_OUTLIER, item], tile),
            load(columns[PROXIMAL_WEIGHT, item], tile),
        )
        terms = column_terms(
            b, sums, sensitivity, row_sums, epsilon, job.inverse_rho, both_inverse_rho, inputs.transform_tol
        )
        _add_terms(running_sums, terms)
    _finish_sums(running_sums, COLUMN_SUMS)
    column_sums = ColumnSums(*to_tuple(running_sums[-COLUMN_SUMS:], COLUMN_SUMS))
    return assemble_residuals(row_sums, column_sums, lane_sum(entries), unit_mass, job.dropped_mass)


def _add_terms(running_sums: np.ndarray, terms: tuple[Lanes, ...]) -> None:
    """Add the kth term to the kth tile of the running sums."""
    for k in range(len(terms)):
        store(running_sums, k, load(running_sums, k) + terms[k])


def _finish_sums(running_sums: np.ndarray, count: int) -> None:
    """Put the lane sums of the first `count` tiles in the array's last `count` elements, and clear those tiles."""
    totals = running_sums[-count:]
    for k in range(count):
        totals[k] = lane_sum(load(running_sums, k))
        store(running_sums, k, broadcast(0.0))


def store_record(array: np.ndarray, values: Any) -> None:
    for k in range(len(values)):
        array[k] = values[k]
