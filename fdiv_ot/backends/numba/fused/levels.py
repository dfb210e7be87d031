"""Solve one item inside a kernel, as `solver.multiscale.from_cold` solves a batch.

Flags are passed as `np.bool_`, since Numba would compile a helper again for each literal.
"""

import math
from typing import Any

import numpy as np

from ....core.control import AVERAGING, NEWTON, SolverState
from ....core.set_up import coarse_density, coarse_entries, coarse_tol, is_outlier, is_overloaded, typical_cost
from ....core.stopping import StopCriteria
from ....core.tuning import COARSEST_POINTS, PROLONGATIONS, WARM_STEPS
from ..compiler import built_with
from ..newton.job import COLUMN_MASS, G
from ..newton.system import CRITERIA_SIZE, STATE_SIZE
from ..passes.actions import F
from ..runtime.arena import FREE, address_of, allocate, allocate_zeros, array_at
from ..runtime.lanes import to_tuple
from ..tuning import PARTS_PER_CORE
from .clouds import Source, coarsened, smallest, weight_summary
from .features import feature_pairs
from .jobs import descend, has_features, job_between, share_task
from .scales import epsilons, mean_and_variance, set_sensitivity, spreads_of, squares_from, winsorised

# These index the rows of the criteria and of the limits in a `FusedSolver`'s settings, and its addresses.
FINE, COARSE, TRANSFORM = 0, 1, 1
FORMULA, COSTS_TASK, GRADIENT_TASK = range(3)
MAX_LEVELS = 16
EPSILON, TOL, MAX_STEPS, SPREAD, COST_ATOL, FULL_SPREAD, MAX_ENTRIES, MAX_DENSITY, IS_COARSE = map(
    StopCriteria._fields.index,
    ("epsilon", "tol", "max_steps", "spread", "cost_atol", "full_spread", "max_entries", "max_density", "is_coarse"),
)


@built_with(inline="always")
def multiscale(
    worker: Any, of_x: Source, of_y: Source, given: float, is_symmetric: bool, settings: Any, gradients: bool
) -> tuple[Any, Any]:
    """Solve all levels from the coarsest, at the ε `given` or, if that is 0, at the default.

    Return the finest level's job, or that of a descent which is still running, and its `FeaturePairs`.
    """
    (_, templates, limits, addresses), arena, rules, x, y = settings, worker.arena, worker.rules, of_x.cloud, of_y.cloud
    inner_x, inner_y, is_stored = winsorised(arena, x), winsorised(arena, y), has_features(x)
    spread, full_spread, dimension = spreads_of(arena, rules, x, y, inner_x, inner_y)
    epsilon, target = epsilons(rules, addresses[FORMULA], (inner_x, inner_y), (spread, full_spread), dimension, given)
    row_mean, _, row_variance = mean_and_variance(arena, x)
    f, g = allocate(arena, (x.shape[1],), np.float64), allocate_zeros(arena, (y.shape[1],), np.float64)

    # 1. Coarsen. Each level keeps its criteria, and the address and the size of each cloud.
    criteria, level = allocate(arena, (MAX_LEVELS, CRITERIA_SIZE), np.float64), 0
    clouds = allocate(arena, (MAX_LEVELS, 4), np.int64)
    while True:
        own = criteria[level]
        for k in range(CRITERIA_SIZE):
            own[k] = templates[FINE, k]
        own[EPSILON], own[SPREAD], own[FULL_SPREAD] = target, spread, full_spread
        own[COST_ATOL] *= spread
        if level:
            own[TOL], own[IS_COARSE] = coarse_tol(criteria[level - 1, TOL], level > 1, rules.has_pole, y.shape[1]), 1.0
            own[MAX_DENSITY] = coarse_density(weight_summary(x)[0], weight_summary(y)[0])
            own[MAX_ENTRIES] = coarse_entries(x.shape[1] + y.shape[1]) if rules.limits_entries else math.inf
        for k, number in enumerate((address_of(x), x.shape[1], address_of(y), y.shape[1])):
            clouds[level, k] = number
        if max(x.shape[1], y.shape[1]) <= COARSEST_POINTS or is_stored or is_symmetric:
            break
        x = coarsened(arena, x)[0] if x.shape[1] > COARSEST_POINTS else x
        y = coarsened(arena, y)[0] if y.shape[1] > COARSEST_POINTS else y
        level += 1

    # 2. Start from the column means of the costs. Equal sides take a few averaging steps from g = 0 instead.
    step_type, steps, least = NEWTON, 0.0, math.inf
    if is_symmetric:
        epsilon, step_type, criteria[0, MAX_STEPS] = target, AVERAGING, min(criteria[0, MAX_STEPS], WARM_STEPS)
    else:
        for j, square in enumerate(squares_from(arena, y, row_mean)[0]):
            g[j] = typical_cost(rules, row_variance + square)
            least = min(least, g[j])
        for j in range(y.shape[1]):
            g[j] -= least

    # 3. Solve each level, and prolong its solution to the next.
    start, has_outliers = arena[FREE], is_outlier(inner_x.farthest, inner_x.radius)
    while True:
        arena[FREE] = start
        job = job_between(worker, x, y, limits[COARSE if level else FINE], np.bool_(True))
        parts = max(2, PARTS_PER_CORE * (worker.threads - 1))
        pairs = feature_pairs(arena, job, of_x, of_y, parts, is_stored)
        if is_stored:
            share_task(worker, pairs, addresses[COSTS_TASK], parts)
        set_sensitivity(arena, job.columns, rules, y, inner_y, spread, not level)
        in_passes = gradients and not (level or is_stored)
        descend(worker, job, g[: y.shape[1]], criteria[level], (epsilon, step_type, steps), in_passes)
        state = SolverState(*to_tuple(job.states[0], STATE_SIZE))
        if not level or state.running:
            return job, pairs
        offset = smallest(arena, job.columns[G, 0, : y.shape[1]], (y.shape[1] - 1) // 2)  # as `common_offset`
        for i in range(x.shape[1]):
            f[i] = job.transform.rows[F, 0, i] + offset
        epsilon, steps, level, arena[FREE] = job.inputs.epsilon[0], state.steps, level - 1, start
        y = array_at(clouds[level, 2], (len(y), clouds[level, 3]), np.float64)
        job = job_between(worker, y, x, limits[COARSE if level else FINE], np.bool_(False))
        _prolong(worker, job, f[: x.shape[1]], templates[TRANSFORM], epsilon, has_outliers)
        for j in range(y.shape[1]):
            g[j] = job.transform.rows[F, 0, j]
        x = array_at(clouds[level, 0], (len(x), clouds[level, 1]), np.float64)


def _prolong(worker: Any, job: Any, f: np.ndarray, criteria: np.ndarray, epsilon: float, has_outliers: bool) -> None:
    """Extend the coarse potential f to a finer level, as `multiscale.prolong` does. The coarse rows are the columns."""
    weights, masses = job.inputs.b[0], job.columns[COLUMN_MASS, 0]
    for attempt in range(PROLONGATIONS):
        descend(worker, job, f, criteria, (epsilon, NEWTON, 0.0), np.bool_(False))
        rest, count = 0.0, 0
        for i in range(len(f)):
            overloaded = is_overloaded(masses[i], 1.0)
            rest, count = rest + weights[i] * (not overloaded), count + overloaded
        if not (has_outliers and count and rest > 0.5 * job.inputs.mass[0]) or attempt == PROLONGATIONS - 1:
            return
        job.inputs.mass[0] = rest
        for i in range(len(f)):
            weights[i] *= not is_overloaded(masses[i], 1.0)
