"""The kernel of a fused solve. For each item it does what `solver.multiscale.from_cold` does for a batch.

Flags are passed as `np.bool_`, since Numba would compile a helper again for each literal.
"""

import math
from typing import Any

import numpy as np

from ....core.control import SECANT, SolverState
from ....core.records import FusedRules
from ....core.residuals import Residuals
from ....core.set_up import coarse_tol
from ....core.stopping import StopCriteria
from ....core.tuning import (
    COARSE_ENTRIES,
    COARSE_PEAK_SHARE,
    COARSEST_POINTS,
    NEGLIGIBLE_WEIGHT,
    OUTLIER_DISTANCE,
    OVERLOAD,
    PROLONGATIONS,
    TRANSPOSE_RATIO,
)
from ..compiler import built_with
from ..newton.job import COLUMN_MASS, LINK_TASK, RECOMPUTED_MATVEC_TASK, G
from ..newton.system import CRITERIA_SIZE, RESIDUALS_SIZE, STATE_SIZE
from ..passes.actions import F
from ..runtime.arena import FREE, address_of, allocate, array_at
from ..runtime.atomics import FINISHED, NEXT, STOP, atomic_load, atomic_store, fetch_add
from ..runtime.lanes import to_tuple
from ..runtime.pool import back_off, take_parts_of_own_job
from ..runtime.references import reference_to
from .clouds import are_equal, coarsened, read_cloud, shared, smallest, weight_summary
from .jobs import Worker, descend, job_between
from .scales import (
    epsilons,
    mark_outliers,
    moments,
    set_move_costs,
    spread_and_dimension,
    square_from,
    typical_cost,
    winsorised,
)

# An item ends in one of these ways. A declined one is invalid, needs another start, or has not plainly converged.
DECLINED, SOLVED, NEEDS_RECOMPUTED_MATVEC, NEEDS_LINKS = range(4)
# These index the rows of `criteria` and of `limits`.
FINE, COARSE, TRANSFORM = 0, 1, 1
MAX_LEVELS = 16
RULES_SIZE = len(FusedRules._fields)
EPSILON, TOL, SPREAD, COST_ATOL, FULL_SPREAD, MAX_ENTRIES, MAX_DENSITY, IS_COARSE = map(
    StopCriteria._fields.index,
    ("epsilon", "tol", "spread", "cost_atol", "full_spread", "max_entries", "max_density", "is_coarse"),
)


def run(thread: int, counters: np.ndarray, batch: Any, results: Any, settings: Any, pool: Any) -> None:
    """Solve the items that this thread claims, and then help with the others. `FusedSolver` describes the arguments."""
    (arenas, slots, tasks, cores, is_split), outcomes = pool, results[0]
    rules, arena = FusedRules(*to_tuple(settings[0], RULES_SIZE)), arenas[thread]
    threads, start = cores + 1 if is_split else 1, arena[FREE]
    worker = reference_to(
        Worker(arena, slots[thread : thread + 1], counters, tasks, rules, len(outcomes), cores, threads)
    )
    while not atomic_load(counters, STOP):
        item = fetch_add(counters, NEXT, 1)
        if item >= len(outcomes):
            break
        if outcomes[item] != SOLVED:
            arena[FREE] = start
            outcomes[item] = _solve_item(worker, item, batch, results, settings)
            if outcomes[item] == DECLINED:
                atomic_store(counters, STOP, 1)
        fetch_add(counters, FINISHED, 1)
    spins = 0
    while is_split and atomic_load(counters, FINISHED) < len(outcomes) and not atomic_load(counters, STOP):
        for leader in range(len(slots)):
            spins *= not take_parts_of_own_job(thread + 1, counters, slots[leader])
        spins = back_off(counters, spins)


@built_with(inline="always")
def _solve_item(worker: Any, item: int, batch: Any, results: Any, settings: Any) -> int:
    """Solve one item, write its results, and return how it has ended."""
    (xs, ys, all_a, all_b, given), (_, values, x_gradients, y_gradients), arena = batch, results, worker.arena
    a, b = all_a[item % len(all_a)], all_b[item % len(all_b)]
    x_places, y_places = allocate(arena, (len(a),), np.int64), allocate(arena, (len(b),), np.int64)
    (x,), (y,) = read_cloud(arena, xs[item % len(xs)], a, x_places), read_cloud(arena, ys[item % len(ys)], b, y_places)
    (x_size, x_norm, x_least), (y_size, y_norm, y_least) = weight_summary(x), weight_summary(y)
    if (
        not (x_size > 0 and y_size > 0)
        or min(x_least * x_size, y_least * y_size) < NEGLIGIBLE_WEIGHT
        or are_equal(x, y)
    ):
        return DECLINED
    if x_norm > math.sqrt(TRANSPOSE_RATIO) * y_norm:  # `presolve.transposed` explains why.
        x, y, a, b, x_places, y_places = y, x, b, a, y_places, x_places
        x_gradients, y_gradients = y_gradients, x_gradients

    wants_gradients = len(x_gradients) + len(y_gradients) > 0
    job = _multiscale(worker, x, y, given[item % len(given)], settings, wants_gradients)
    state = SolverState(*to_tuple(job.states[0], STATE_SIZE))
    if state.running:
        if not (job.transform.slopes.complete[0] or job.tasks[RECOMPUTED_MATVEC_TASK]):
            return NEEDS_RECOMPUTED_MATVEC
        return NEEDS_LINKS if state.step_type == SECANT and not job.tasks[LINK_TASK] else DECLINED
    if state.converged < 1 or job.inputs.epsilon[0] > (given[item % len(given)] or job.criteria[0, EPSILON]):
        return DECLINED

    residuals, terms = Residuals(*to_tuple(job.residuals[0], RESIDUALS_SIZE)), job.transform.gradient_terms
    values[0, item], values[1, item] = residuals.cost, residuals.dual
    if len(x_gradients):
        _share_out(x_gradients[item], x, a, x_places, address_of(terms.rows[0, 1]), 1, terms.rows.shape[2], 1.0)
    if len(y_gradients):
        _share_out(
            y_gradients[item], y, b, y_places, address_of(terms.columns.totals[0, 1:]), terms.columns.channels, 1, -1.0
        )
    return SOLVED


@shared
def _share_out(
    gradient: np.ndarray,
    cloud: np.ndarray,
    weights: np.ndarray,
    places: np.ndarray,
    address: int,
    point_stride: int,
    axis_stride: int,
    sign: float,
) -> None:
    """Give each of the user's points its weight's share of the gradient terms at `address` for its place in a cloud."""
    d, mass = len(cloud) - 1, 0.0
    terms = array_at(address, (cloud.shape[1] * point_stride + (d - 1) * axis_stride,), np.float64)
    for weight in weights:
        mass += weight
    for i in range(len(places)):
        share = sign * (weights[i] / mass) / cloud[d, places[i]]
        for k in range(d):
            gradient[i, k] = share * terms[places[i] * point_stride + k * axis_stride] if places[i] >= 0 else 0.0


@built_with(inline="always")
def _multiscale(worker: Any, x: np.ndarray, y: np.ndarray, given: float, settings: Any, gradients: bool) -> Any:
    """Solve all levels from the coarsest. Return the finest one's job, or that of a descent which is still running."""
    (_, templates, limits, formula), arena, rules = settings, worker.arena, worker.rules
    inner_x, inner_y = winsorised(arena, x), winsorised(arena, y)
    spread, dimension = spread_and_dimension(arena, rules, inner_x.cloud, inner_y.cloud)
    full_spread = max(spread, spread_and_dimension(arena, rules, x, y)[0])
    epsilon, target = epsilons(rules, formula, (inner_x, inner_y), (spread, full_spread), dimension, given)
    row_mean, _, row_variance = moments(arena, x)

    # 1. Coarsen. Each level keeps its criteria, and the address and the size of each cloud.
    criteria = allocate(arena, (MAX_LEVELS, CRITERIA_SIZE), np.float64)
    clouds, level, g = allocate(arena, (MAX_LEVELS, 4), np.int64), 0, allocate(arena, (y.shape[1],), np.float64)
    f = allocate(arena, (x.shape[1],), np.float64)
    while True:
        own = criteria[level]
        for k in range(CRITERIA_SIZE):
            own[k] = templates[FINE, k]
        own[EPSILON], own[SPREAD], own[FULL_SPREAD], own[COST_ATOL] = (
            target,
            spread,
            full_spread,
            own[COST_ATOL] * spread,
        )
        if level:
            own[TOL], own[IS_COARSE] = coarse_tol(criteria[level - 1, TOL], level > 1, rules.has_pole, y.shape[1]), 1.0
            own[MAX_DENSITY] = COARSE_PEAK_SHARE * min(weight_summary(x)[0], weight_summary(y)[0])
            own[MAX_ENTRIES] = COARSE_ENTRIES * (x.shape[1] + y.shape[1]) if rules.limits_entries else math.inf
        clouds[level, 0], clouds[level, 1], clouds[level, 2], clouds[level, 3] = (
            address_of(x),
            x.shape[1],
            address_of(y),
            y.shape[1],
        )
        if max(x.shape[1], y.shape[1]) <= COARSEST_POINTS:
            break
        x = coarsened(arena, x)[0] if x.shape[1] > COARSEST_POINTS else x
        y = coarsened(arena, y)[0] if y.shape[1] > COARSEST_POINTS else y
        level += 1

    # 2. Start from the column means of the costs.
    least, steps, start = math.inf, 0.0, arena[FREE]
    for j in range(y.shape[1]):
        g[j] = typical_cost(rules, row_variance + square_from(y, j, row_mean))
        least = min(least, g[j])
    for j in range(y.shape[1]):
        g[j] -= least

    # 3. Solve each level, and prolong its solution to the next.
    while True:
        arena[FREE] = start
        job = job_between(worker, x, y, limits[COARSE if level else FINE], np.bool_(True))
        mark_outliers(job.columns, y, inner_y)
        if not level:
            set_move_costs(job.columns, rules, y, inner_y, spread)
        descend(worker, job, g[: y.shape[1]], criteria[level], (epsilon, steps), gradients and not level)
        state = SolverState(*to_tuple(job.states[0], STATE_SIZE))
        if not level or state.running:
            return job
        offset = smallest(arena, job.columns[G, 0, : y.shape[1]], (y.shape[1] - 1) // 2)  # as `common_offset`
        for i in range(x.shape[1]):
            f[i] = job.transform.rows[F, 0, i] + offset
        epsilon, steps, level, arena[FREE] = job.inputs.epsilon[0], state.steps, level - 1, start
        y = array_at(clouds[level, 2], (len(y), clouds[level, 3]), np.float64)
        job = job_between(worker, y, x, limits[COARSE if level else FINE], np.bool_(False))
        _prolong(
            worker,
            job,
            f[: x.shape[1]],
            templates[TRANSFORM],
            epsilon,
            inner_x.farthest > OUTLIER_DISTANCE * inner_x.radius,
        )
        for j in range(y.shape[1]):
            g[j] = job.transform.rows[F, 0, j]
        x = array_at(clouds[level, 0], (len(x), clouds[level, 1]), np.float64)


def _prolong(worker: Any, job: Any, f: np.ndarray, criteria: np.ndarray, epsilon: float, has_outliers: bool) -> None:
    """Do as `multiscale.prolong`, in a job whose columns are the coarse rows."""
    weights, masses = job.inputs.b[0], job.columns[COLUMN_MASS, 0]
    for attempt in range(PROLONGATIONS):
        descend(worker, job, f, criteria, (epsilon, 0.0), np.bool_(False))
        rest, count = 0.0, 0
        for i in range(len(f)):
            rest, count = rest + weights[i] * (masses[i] <= OVERLOAD), count + (masses[i] > OVERLOAD)
        if not (has_outliers and count and rest > 0.5 * job.inputs.mass[0]) or attempt == PROLONGATIONS - 1:
            return
        job.inputs.mass[0] = rest
        for i in range(len(f)):
            weights[i] *= masses[i] <= OVERLOAD
