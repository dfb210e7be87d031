"""The kernel of a fused solve, which reads each item, has `levels` solve it, and writes its results."""

import math
from typing import Any

import numpy as np

from ....core.control import NEAR_ZERO, SECANT, SolverState
from ....core.records import FusedRules
from ....core.residuals import Residuals
from ....core.set_up import tail_may_matter
from ....core.tuning import NEGLIGIBLE_WEIGHT, TRANSPOSE_RATIO
from ..compiler import built_with
from ..newton.job import COLUMN_MASS, LINK_TASK, RECOMPUTED_MATVEC_TASK, G
from ..newton.system import RESIDUALS_SIZE, STATE_SIZE
from ..passes.actions import ROW_MASS, F
from ..runtime.arena import FREE, address_of, array_at
from ..runtime.atomics import FINISHED, NEXT, STOP, atomic_load, atomic_store, fetch_add
from ..runtime.lanes import to_tuple
from ..runtime.pool import back_off, take_parts_of_own_job
from ..runtime.references import reference_to
from .clouds import Source, are_equal, dot, read_source, shared, weight_summary
from .jobs import Worker, has_features, share_task
from .levels import EPSILON, GRADIENT_TASK, multiscale

# An item ends in one of these ways. A declined one is invalid, needs another start, or has not plainly converged.
DECLINED, SOLVED, NEEDS_RECOMPUTED_MATVEC, NEEDS_LINKS = range(4)
RULES_SIZE = len(FusedRules._fields)


def run(thread: int, counters: np.ndarray, batch: Any, results: Any, settings: Any, pool: Any) -> None:
    """Solve the items that this thread claims, and then help with the others. `FusedSolver` describes the arguments."""
    (arenas, slots, tasks, cores, is_split), outcomes = pool, results[0]
    rules, arena, slot = FusedRules(*to_tuple(settings[0], RULES_SIZE)), arenas[thread], slots[thread : thread + 1]
    threads, start = cores + 1 if is_split else 1, arena[FREE]
    worker = reference_to(Worker(arena, slot, counters, tasks, rules, len(outcomes), cores, threads))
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
    (xs, ys, a, b, epsilons), (_, values, x_gradients, y_gradients), arena = batch, results, worker.arena
    x = read_source(arena, xs[item % len(xs)], a[item % len(a)])
    is_self_term = address_of(xs) == address_of(ys) and address_of(a) == address_of(b)  # of a debiased loss
    y = x if is_self_term else read_source(arena, ys[item % len(ys)], b[item % len(b)])
    (x_size, x_norm, x_least), (y_size, y_norm, y_least) = weight_summary(x.cloud), weight_summary(y.cloud)
    given, is_symmetric = epsilons[item % len(epsilons)], is_self_term or are_equal(x.cloud, y.cloud)
    if not (x_size * x_least >= NEGLIGIBLE_WEIGHT and y_size * y_least >= NEGLIGIBLE_WEIGHT):  # or a cloud is empty
        return DECLINED
    if is_symmetric and not given:  # No ε gives a cost within `accuracy` of 0.
        return DECLINED
    if x_norm > math.sqrt(TRANSPOSE_RATIO) * y_norm:  # `presolve.transposed` explains why.
        x, y, x_gradients, y_gradients = y, x, y_gradients, x_gradients

    count = (len(x_gradients) > 0) + (len(y_gradients) > 0)
    job, pairs = multiscale(worker, x, y, given, is_symmetric, settings, count > 0)
    state, epsilon = SolverState(*to_tuple(job.states[0], STATE_SIZE)), job.inputs.epsilon[0]
    if state.running:
        if not (job.transform.slopes.complete[0] or job.tasks[RECOMPUTED_MATVEC_TASK]):
            return NEEDS_RECOMPUTED_MATVEC
        return NEEDS_LINKS if state.step_type == SECANT and not job.tasks[LINK_TASK] else DECLINED
    # Between equal clouds, a cost near zero needs no recovery, since exact transport costs nothing.
    if state.converged < (NEAR_ZERO if is_symmetric else 1) or epsilon > (given or job.criteria[0, EPSILON]):
        return DECLINED

    residuals, rows, columns = Residuals(*to_tuple(job.residuals[0], RESIDUALS_SIZE)), job.transform.rows, job.columns
    # A debiased loss judges the tails of its self terms itself.
    if tail_may_matter(worker.rules, residuals, x.cloud.shape[1] * y.cloud.shape[1], given) and not is_self_term:
        return DECLINED
    change = _first_order_change(x.cloud, rows[F, 0], rows[ROW_MASS, 0])
    change += _first_order_change(y.cloud, columns[G, 0], columns[COLUMN_MASS, 0])
    for field, value in enumerate((residuals.cost, residuals.dual, epsilon, residuals.error, change)):
        values[field, item] = value

    # The gradient terms of each side are described by their address, and their strides by point and by axis.
    terms, d = job.transform.gradient_terms, len(x.cloud) - 1
    if has_features(x.cloud):
        share_task(worker, pairs, settings[3][GRADIENT_TASK], 2 if len(y_gradients) else count)
        of_x, of_y = (address_of(pairs.x.gradient), d, 1), (address_of(pairs.y.gradient), d, 1)
    else:
        of_x = address_of(terms.rows[0, 1]), 1, terms.rows.shape[2]
        of_y = address_of(terms.columns.totals[0, 1:]), terms.columns.channels, 1
    if len(x_gradients):
        _share_out(x_gradients[item], x, of_x, 1.0)
    if len(y_gradients):
        _share_out(y_gradients[item], y, of_y, -1.0)
    return SOLVED


@shared
def _first_order_change(cloud: np.ndarray, potential: np.ndarray, masses: np.ndarray) -> float:
    """Return one side's part of `FusedResult.change`."""
    weights, total = cloud[len(cloud) - 1], 0.0
    mean = dot(weights, potential)
    for i in range(len(weights)):
        total += weights[i] * abs((1 - masses[i]) * (potential[i] - mean))
    return total


@shared
def _share_out(gradient: np.ndarray, source: Source, terms: tuple[int, int, int], sign: float) -> None:
    """Give each of the user's points its weight's share of the gradient terms of its place in the cloud."""
    (address, point_stride, axis_stride), cloud, places, mass = terms, source.cloud, source.places, 0.0
    d = len(cloud) - 1
    values = array_at(address, (cloud.shape[1] * point_stride + (d - 1) * axis_stride,), np.float64)
    for weight in source.weights:
        mass += weight
    for i in range(len(places)):
        place = max(places[i], 0)
        share = sign * (source.weights[i] / mass) / cloud[d, place]
        for k in range(d):
            gradient[i, k] = share * values[np.uint64(place * point_stride + k * axis_stride)]
