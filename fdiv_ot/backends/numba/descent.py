"""`solver.descent` as one kernel: each item takes the steps of `rules` with no Python between them."""

import math
from typing import Any

import numpy as np

from ...core.control import AVERAGING, SECANT, SolverState, backtrack, is_rejected, next_state
from ...core.newton import relaxation
from ...core.residuals import ColumnSums, Residuals, RowSums, assemble_residuals, column_terms, row_terms
from ...core.stopping import StopCriteria
from .actions import BEST_PROFIT, ENTRIES, PEAK_DENSITY, ROW_CONJUGATE, ROW_COST, ROW_MASS, ROW_SLOPE, F
from .atomics import FINISHED, NEXT, STOP, add, read
from .compiler import built_with
from .crew import assist, perform, rest, share
from .job import (
    ADDING_COLUMNS,
    BASE,
    BEGIN,
    COLUMN_MASS,
    COLUMN_SCHUR,
    COLUMN_SLOPE,
    FIRST,
    IMAGE,
    IS_OUTLIER,
    MOVE_COST,
    MULTIPLY,
    NEIGHBOUR_COST,
    PROXIMAL_WEIGHT,
    RECOMPUTING,
    SOLUTION,
    SOLVE,
    STEPPING,
    STEPPING_CAREFULLY,
    TRANSFORMING,
    G,
    Job,
)
from .lanes import WIDTH, Lanes, fixed, load, spread, store, total, where
from .references import refer
from .sums import pieces
from .system import CRITERIA_SIZE, STATE_SIZE, deficit_of, multiply

ROW_SUMS, COLUMN_SUMS = (len(each._fields) for each in (RowSums, ColumnSums))
# A step from this shortfall is likely the last, so its transform takes the gradients along.
LIKELY_LAST = 15


def run(
    thread: int, tickets: np.ndarray, arrays: Job, errand: int, active: np.ndarray, most: int, gradients: bool
) -> None:
    """Lead the items that this thread draws, and then help with the others.

    A descent pauses once an item has had the `most` passes. To SOLVE, that is the most products.
    """
    job = refer(arrays)
    while True:
        item = add(tickets, NEXT, 1)
        if item >= len(active):
            break
        if active[item] and errand == MULTIPLY:
            multiply(job, thread, tickets, item)
        elif active[item] and errand == SOLVE:
            perform(job.tasks[STEPPING], job, thread, tickets, item, most)
        elif active[item]:
            _descend(job, thread, tickets, item, errand == BEGIN, most, gradients)
        add(tickets, FINISHED, 1)
    spins = 0
    while job.pairs.parts > 1 and read(tickets, FINISHED) < len(active) and not read(tickets, STOP):
        for item in range(len(active)):
            spins *= not assist(job, thread, tickets, item, job.boards[item])
        spins = rest(tickets, spins)


@built_with(inline="always")
def _descend(job: Job, thread: int, tickets: np.ndarray, item: int, fresh: bool, most: int, gradients: bool) -> None:
    """Until the item's course ends or pauses, or needs a task that has not been built."""
    criteria, state = (
        StopCriteria(*fixed(job.criteria[item], CRITERIA_SIZE)),
        SolverState(*fixed(job.states[item], STATE_SIZE)),
    )
    pulling = job.transform.pulling
    while state.running and job.work[item, 0] < most and not read(tickets, STOP):
        epsilon, length, derivative, exact = job.pairs.epsilon[item], 0.0, 0.0, True
        if not fresh:
            task = job.tasks[STEPPING_CAREFULLY if state.step_type == SECANT else STEPPING]
            if state.step_type == AVERAGING:
                _average(job, item, relaxation(state) / epsilon)
            elif task and (job.transform.slopes.complete[item] or job.tasks[RECOMPUTING]):
                perform(task, job, thread, tickets, item, 0)
                exact = job.solved[item]
            else:
                break
            derivative = epsilon * _rise(job, item)
            length = 1.0 if math.isfinite(derivative) else 0.0
            pulling[item] = gradients and state.last_ratio < LIKELY_LAST and state.epsilon == epsilon
        _set_out(job, item, state.epsilon)
        job.pairs.listing[item] = state.step_type == SECANT
        while True:
            residuals = _try(job, thread, tickets, item, length * epsilon, criteria.unit_mass)
            if not is_rejected(state, residuals, criteria, length, 0.0) or read(tickets, STOP):
                break
            length = backtrack(state, residuals, length, derivative)
        state, fresh = next_state(state, residuals, criteria, length, derivative, exact), False
        if gradients and not (state.running or pulling[item]):
            pulling[item] = True
            residuals = _try(job, thread, tickets, item, length * epsilon, criteria.unit_mass)
        _keep(job.states[item], state)
        _keep(job.residuals[item], residuals)


def _average(job: Job, item: int, length: float) -> None:
    """Put a step from g towards f in the solution's place."""
    f, g = job.transform.rows[F, item], job.columns[G, item]
    for tile in range(len(g) // WIDTH):
        store(job.vectors[SOLUTION, item], tile, length * (load(f, tile) - load(g, tile)))


def _rise(job: Job, item: int) -> float:
    """The dual's slope along the solution."""
    rise = spread(0.0)
    for tile in range(job.columns.shape[2] // WIDTH):
        rise += load(job.pairs.b[item], tile) * deficit_of(job, item, tile) * load(job.vectors[SOLUTION, item], tile)
    return total(rise)


def _set_out(job: Job, item: int, epsilon: float) -> None:
    """Note the g that trials start from. At a new ε, the offsets are no guide to the next ones."""
    for tile in range(job.columns.shape[2] // WIDTH):
        store(job.columns[BASE, item], tile, load(job.columns[G, item], tile))
    if epsilon != job.pairs.epsilon[item]:
        job.pairs.epsilon[item] = epsilon
        for group in range(job.pairs.last_group):
            store(job.pairs.z[item], group, spread(math.inf))


@built_with(forceinline=False)
def _try(job: Job, thread: int, tickets: np.ndarray, item: int, distance: float, unit: float) -> Residuals:
    """Move g so far along the solution, transform it, and measure the result."""
    pairs, columns, step = job.pairs, job.columns, job.vectors[SOLUTION, item]
    for tile in range(len(step) // WIDTH):
        g = load(columns[BASE, item], tile) + (distance * load(step, tile) if distance else spread(0.0))
        store(columns[G, item], tile, g)
        store(pairs.g[item], tile, where(load(pairs.b[item], tile) > 0, g, -math.inf))
    job.transform.slopes.complete[item] = True
    share(job, thread, tickets, item, job.boards[item], job.tasks[TRANSFORMING], pairs.parts)
    share(job, thread, tickets, item, job.boards[item], job.tasks[ADDING_COLUMNS], pieces(job.transform.columns))
    job.work[item, 0] += 1
    return _measure(job, item, unit)


def _measure(job: Job, item: int, unit: float) -> Residuals:
    pairs, tally, entries = job.pairs, job.tallies[item], spread(0.0)
    rows, columns, epsilon = job.transform.rows, job.columns, pairs.epsilon[item]
    for group in range(pairs.first_group, pairs.last_group):
        fields = (
            load(rows[F, item], group),
            load(rows[BEST_PROFIT, item], group),
            load(rows[PEAK_DENSITY, item], group),
            load(rows[ROW_MASS, item], group),
            load(rows[ROW_SLOPE, item], group),
            load(rows[ROW_CONJUGATE, item], group),
            load(rows[ROW_COST, item], group),
        )
        _add(tally, row_terms(load(pairs.a[item], group), fields, epsilon, pairs.inverse_rho))
        entries += load(rows[ENTRIES, item], group)
    _close(tally, ROW_SUMS)
    of_rows = RowSums(*fixed(tally[-ROW_SUMS:], ROW_SUMS))
    lacking, lacked, softness = job.vectors[IMAGE, item], 0.0, pairs.inverse_rho + job.inverse_rho
    for tile in range(len(lacking) // WIDTH):
        store(lacking, tile, load(pairs.b[item], tile) * deficit_of(job, item, tile))
    for j in range(len(lacking)):
        lacking[j] = lacked = lacked + lacking[j]
    for tile in range(len(lacking) // WIDTH):
        sums = (
            load(columns[G, item], tile),
            load(columns[COLUMN_MASS, item], tile),
            load(columns[COLUMN_SLOPE, item], tile),
            load(columns[COLUMN_SCHUR, item], tile),
            load(lacking, tile),
            load(columns[G, item], tile) - load(columns[FIRST, item], tile),
        )
        b = load(pairs.b[item], tile)
        sensitivity = (
            load(columns[MOVE_COST, item], tile),
            load(columns[NEIGHBOUR_COST, item], tile),
            load(columns[IS_OUTLIER, item], tile),
            load(columns[PROXIMAL_WEIGHT, item], tile),
        )
        _add(
            tally, column_terms(b, sums, sensitivity, of_rows, epsilon, job.inverse_rho, softness, pairs.transform_tol)
        )
    _close(tally, COLUMN_SUMS)
    of_columns = ColumnSums(*fixed(tally[-COLUMN_SUMS:], COLUMN_SUMS))
    return assemble_residuals(of_rows, of_columns, total(entries), unit, job.dropped_mass)


def _add(tally: np.ndarray, terms: tuple[Lanes, ...]) -> None:
    for k in range(len(terms)):
        store(tally, k, load(tally, k) + terms[k])


def _close(tally: np.ndarray, count: int) -> None:
    """Move the totals of the first lanes to the end, leaving zeros."""
    totals = tally[-count:]
    for k in range(count):
        totals[k] = total(load(tally, k))
        store(tally, k, spread(0.0))


def _keep(array: np.ndarray, values: Any) -> None:
    for k in range(len(values)):
        array[k] = values[k]
