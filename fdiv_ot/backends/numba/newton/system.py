"""The Newton system of `solver.newton_system` for one item: its set-up, its matvec, and conjugate gradients on it.

With the rows eliminated, the step in g is ε v, where

    (diag(diagonal) - diag(b) Wᵀ diag(a / pivot) W diag(b)) v = b · deficit.

Here W_ij = φ*''(t_ij), and a row's pivot is its sum of slopes plus the curvature of its marginal penalty. A column's
diagonal is b times its sum of slopes plus a *shift*, which holds its penalty, the proximal term and the damping.

A Newton step has a Jacobi preconditioner. A secant step adds the extra slopes of its links to W, and is preconditioned
by an approximate Cholesky factor of their graph.
"""

import numpy as np

from ....core.control import SolverState
from ....core.links import link_demand, link_supply
from ....core.newton import damping, forcing
from ....core.partial import GROUNDED, damped_share
from ....core.penalty import target_mass
from ....core.residuals import SLOPE_ROUNDING, Residuals
from ....core.stopping import StopCriteria
from ....core.tuning import DIAGONAL_SHIFT, MAX_CG_ITERATIONS
from ..compiler import built_with
from ..passes.actions import ROW_MASS, ROW_SLOPE, F
from ..passes.links import add_link_product
from ..passes.sums import piece_count
from ..runtime.atomics import STOP, atomic_load
from ..runtime.lanes import WIDTH, Lanes, broadcast, lane_sum, load, store, to_tuple, where
from ..runtime.pool import run_task
from ..tuning import MAX_STAR
from .elimination import factorise, substitute
from .graph import list_edges
from .job import (
    COLUMN_MASS,
    COLUMN_SCHUR,
    COLUMN_SLOPE,
    DIAGONAL,
    DIRECTION,
    IS_CAPPED,
    LINK_TASK,
    MATVEC_TASK,
    MATVECS,
    PASSES,
    PRECONDITIONER,
    PROXIMAL_WEIGHT,
    RECOMPUTED_MATVEC_TASK,
    REDUCE_MATVEC_TASK,
    RESIDUAL,
    SLACK,
    SOLUTION,
    TEMPORARY,
    G,
    Job,
)
from .slack import carried, pool_residual, precondition_capped

SECANT_STEP = False  # chosen per kernel: whether it takes secant steps, or Newton steps
CRITERIA_SIZE, STATE_SIZE, RESIDUALS_SIZE = (len(each._fields) for each in (StopCriteria, SolverState, Residuals))


@built_with(no_cpython_wrapper=True)
def find_step(job: Job, thread: int, counters: np.ndarray, item: int, max_iterations: int) -> None:
    """Set up the system of an item's next step, and solve it for the vector SOLUTION.

    This is a task with `max_iterations` in place of the part. If that is not 0, the caller has set up the system
    already, and has put the relative tolerance in the criteria's `tol`.
    """
    criteria = StopCriteria(*to_tuple(job.criteria[item], CRITERIA_SIZE))
    state = SolverState(*to_tuple(job.states[item], STATE_SIZE))
    if not max_iterations:
        _set_up(job, thread, counters, item, state, Residuals(*to_tuple(job.residuals[item], RESIDUALS_SIZE)), criteria)
    rtol = criteria.tol if max_iterations else forcing(state)
    limit = max_iterations if max_iterations else MAX_CG_ITERATIONS
    job.solved[item] = _conjugate_gradients(job, thread, counters, item, rtol, limit, criteria.spare > 0)


def deficit_of(job: Job, item: int, tile: int) -> Lanes:
    """Return the gradient of the dual over b for a tile of columns: their targets less their masses and slack."""
    target = target_mass(load(job.columns[G, item], tile), job.inverse_rho)
    return target - carried(job, item, tile) - load(job.columns[SLACK, item], tile)


@built_with(inline="always")
def _set_up(
    job: Job,
    thread: int,
    counters: np.ndarray,
    item: int,
    state: SolverState,
    residuals: Residuals,
    criteria: StopCriteria,
) -> None:
    """Fill in the rows' scales a / pivot, the diagonal, the right-hand side and the preconditioner."""
    inputs, rows, columns, vectors = job.inputs, job.transform.rows, job.columns, job.vectors
    epsilon, scale = inputs.epsilon[item], job.matvec.scale[item]
    for group in range(len(scale) // WIDTH):  # `scale` holds the pivots until the last loop
        softness = epsilon * inputs.inverse_rho * load(rows[ROW_MASS, item], group)
        store(scale, group, load(rows[ROW_SLOPE, item], group) + softness)
        store(job.matvec.offset[item], group, broadcast(0.0))
    for tile in range(columns.shape[2] // WIDTH):
        b, deficit = load(inputs.b[item], tile), deficit_of(job, item, tile)
        slope = load(columns[COLUMN_SLOPE, item], tile)
        target = target_mass(load(columns[G, item], tile), job.inverse_rho)
        softness = epsilon * (job.inverse_rho * target + load(columns[PROXIMAL_WEIGHT, item], tile))
        held = damping(state, residuals, criteria, epsilon, deficit)
        shift = softness + held * damped_share(load(columns[SLACK, item], tile)) + DIAGONAL_SHIFT * slope
        schur_diagonal = b * (slope + shift - (1 - SLOPE_ROUNDING) * b * load(columns[COLUMN_SCHUR, item], tile))
        store(vectors[DIAGONAL, item], tile, b * (slope + shift))
        store(vectors[RESIDUAL, item], tile, b * deficit)
        if SECANT_STEP:
            store(vectors[PRECONDITIONER, item], tile, b * shift)  # the shift, which `_factor_links` reads from here
            demand = link_demand(state, residuals, criteria, deficit, load(columns[COLUMN_MASS, item], tile))
            store(job.secant.columns.links.demand[item], tile, demand)
        else:
            store(vectors[PRECONDITIONER, item], tile, where(schur_diagonal > 0, 1 / schur_diagonal, 0.0))
    if SECANT_STEP:
        _add_links(job, thread, counters, item)
    for group in range(len(scale) // WIDTH):
        is_free = (load(scale, group) > 0) & (load(rows[F, item], group) < inputs.ceiling)
        store(scale, group, where(is_free, load(inputs.a[item], group) / load(scale, group), 0.0))


def _add_links(job: Job, thread: int, counters: np.ndarray, item: int) -> None:
    """Find the links of both sides, add them to the system, and factor their graph."""
    rows, columns = job.secant.rows, job.secant.columns
    for group in range(job.inputs.last_group):
        store(rows.links.demand[item], group, link_supply(load(job.transform.rows[ROW_MASS, item], group)))
        weighted = load(job.inputs.a[item], group) > 0
        store(columns.inputs.g[item], group, where(weighted, load(job.transform.rows[F, item], group), -np.inf))
    parts = rows.inputs.parts + columns.inputs.parts
    run_task(job, thread, counters, item, job.slots[item], job.tasks[LINK_TASK], parts)
    _factor_links(job, thread, item)
    job.work[item, PASSES] += 2  # one for each side


def _factor_links(job: Job, thread: int, item: int) -> None:
    """Add the links' extra slopes to the pivots and the diagonal, and factor the shifted Laplacian of their graph."""
    inputs, vectors = job.inputs, job.vectors
    rows, columns, factor = job.secant.rows, job.secant.columns, job.secant.factor
    a, b, extra_slopes, shift = inputs.a[item], inputs.b[item], vectors[TEMPORARY, item], factor.shift[thread]
    for tile in range(len(b) // WIDTH):
        store(extra_slopes, tile, broadcast(0.0))
    add_link_product(columns.links, rows.links, item, b, job.matvec.scale[item])
    add_link_product(rows.links, columns.links, item, a, extra_slopes)
    for i in range(len(a)):
        shift[i] = a[i] * inputs.epsilon[item] * inputs.inverse_rho * job.transform.rows[ROW_MASS, item, i]
        shift[i] += GROUNDED * (job.transform.rows[F, item, i] >= inputs.ceiling)
    for j in range(len(b)):
        vectors[DIAGONAL, item, j] += b[j] * extra_slopes[j]
        shift[len(a) + j] = vectors[PRECONDITIONER, item, j] + GROUNDED * job.columns[IS_CAPPED, item, j]

    max_star = MAX_STAR if len(inputs.sparse_costs.starts) else len(shift)
    factorise(factor, thread, list_edges(rows.links, columns.links, item, factor, thread), max_star)


@built_with(forceinline=False)
def run_matvec(job: Job, thread: int, counters: np.ndarray, item: int) -> None:
    """Compute s = W v and Wᵀ((s + offset) · scale) on `job.matvec`, with the help of the worker pool."""
    stored, slot = job.transform.slopes.complete[item], job.slots[item]
    task = job.tasks[MATVEC_TASK if stored else RECOMPUTED_MATVEC_TASK]
    run_task(job, thread, counters, item, slot, task, job.inputs.parts)
    run_task(job, thread, counters, item, slot, job.tasks[REDUCE_MATVEC_TASK], piece_count(job.matvec.column_product))
    job.work[item, MATVECS] += 1


@built_with(inline="always")
def _conjugate_gradients(
    job: Job, thread: int, counters: np.ndarray, item: int, rtol: float, max_iterations: int, has_capped: bool
) -> bool:
    """Run preconditioned conjugate gradients from 0. Return whether the L1 residual fell to `rtol` times its first.

    The vector TEMPORARY holds the preconditioned residual, and then the matrix times the direction.
    """
    vectors, b, column_product = job.vectors, job.inputs.b[item], job.matvec.column_product.totals[item]
    diagonal, residual, solution = vectors[DIAGONAL, item], vectors[RESIDUAL, item], vectors[SOLUTION, item]
    direction, temporary = vectors[DIRECTION, item], vectors[TEMPORARY, item]
    tiles, goal, previous_norm = len(b) // WIDTH, 0.0, 1.0
    for tile in range(tiles):
        store(solution, tile, broadcast(0.0))
        store(direction, tile, broadcast(0.0))
    for iteration in range(max_iterations + 1):
        errors = norms = curvatures = broadcast(0.0)
        if has_capped:
            pool_residual(job, item, residual)
        for tile in range(tiles):
            errors += abs(load(residual, tile))
            store(temporary, tile, load(residual, tile) * load(vectors[PRECONDITIONER, item], tile))
        goal = rtol * lane_sum(errors) if iteration == 0 else goal
        if lane_sum(errors) <= goal or iteration == max_iterations or atomic_load(counters, STOP):
            return lane_sum(errors) <= goal
        if SECANT_STEP:
            substitute(job.secant.factor, thread, residual, temporary)
        if has_capped:
            precondition_capped(job, item, residual, temporary)
        for tile in range(tiles):
            norms += load(residual, tile) * load(temporary, tile)
        for tile in range(tiles):
            conjugate = load(temporary, tile) + lane_sum(norms) / previous_norm * load(direction, tile)
            store(direction, tile, conjugate)
            store(job.matvec.v[item], tile, load(b, tile) * conjugate)
        if SECANT_STEP:
            _links_to_rows(job, item)
        run_matvec(job, thread, counters, item)
        if SECANT_STEP:
            _links_to_columns(job, item)
        for tile in range(tiles):
            product = load(diagonal, tile) * load(direction, tile) - load(b, tile) * load(column_product, tile)
            store(temporary, tile, product)
            curvatures += load(temporary, tile) * load(direction, tile)
        if not lane_sum(curvatures) > 0:
            break
        length, previous_norm = lane_sum(norms) / lane_sum(curvatures), lane_sum(norms)
        for tile in range(tiles):
            store(solution, tile, load(solution, tile) + length * load(direction, tile))
            store(residual, tile, load(residual, tile) - length * load(temporary, tile))
    return False


def _links_to_rows(job: Job, item: int) -> None:
    """Set the matvec's offset to E v, where E holds the links' extra slopes, so that it multiplies by W + E."""
    offset = job.matvec.offset[item]
    for group in range(len(offset) // WIDTH):
        store(offset, group, broadcast(0.0))
    add_link_product(job.secant.columns.links, job.secant.rows.links, item, job.matvec.v[item], offset)


def _links_to_columns(job: Job, item: int) -> None:
    """Add Eᵀu to the matvec's column product, where u = (s + offset) · scale. Leave u in place of s."""
    matvec, u = job.matvec, job.matvec.row_product[item]
    for group in range(len(u) // WIDTH):
        store(u, group, (load(u, group) + load(matvec.offset[item], group)) * load(matvec.scale[item], group))
    add_link_product(job.secant.rows.links, job.secant.columns.links, item, u, matvec.column_product.totals[item])
