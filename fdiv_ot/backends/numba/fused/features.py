"""The costs and the gradients of a fused solve in many dimensions, whose passes read a stored cost matrix.

Both are tasks of the worker pool, with a `FeaturePairs` in place of a job.
"""

from typing import Any, NamedTuple

import numpy as np

from ..newton.job import G
from ..newton.tasks import task
from ..passes.actions import BEST_PROFIT, Z
from ..runtime.arena import allocate, allocate_zeros, placed
from ..runtime.lanes import WIDTH, bitmask, broadcast, load, lowest_bit, store, where
from .clouds import Source, shared

# These are chosen per kernel, as in `traversal`.
phi: Any = None
metric: Any = None
# So many columns share each load of a group's rows. With more, their sums would not fit in AVX2's registers.
COLUMNS = 4


class Side(NamedTuple):
    points: np.ndarray  # (n, d), as the user gave them
    firsts: np.ndarray  # for each point of the cloud, its place among those
    panels: np.ndarray  # (groups, partners · 8): the costs, with this side as the rows
    weights: np.ndarray
    gradient: np.ndarray  # (len(firsts), d)


class FeaturePairs(NamedTuple):
    x: Side
    y: Side
    scratch: np.ndarray  # (parts, d · 8)
    rows: np.ndarray  # as in `TransformOutputs`
    g: np.ndarray
    epsilon: np.ndarray  # (1,)
    min_exponent: float


@shared
def feature_pairs(arena: np.ndarray, job: Any, x: Source, y: Source, parts: int, is_used: bool) -> Any:
    """Return a reference to the `FeaturePairs` of a job, whose costs are to be computed in so many parts.

    Unless it `is_used`, it is left empty.
    """
    inputs, d = job.inputs, x.points.shape[1]
    rows = _side(arena, x, inputs.x[0], inputs.a[0], is_used)
    columns = _side(arena, y, job.secant.columns.inputs.x[0], inputs.b[0], is_used)
    scratch, g = allocate(arena, (parts, d * WIDTH), np.float64), job.columns[G, 0]
    return placed(
        arena, FeaturePairs(rows, columns, scratch, job.transform.rows, g, inputs.epsilon, inputs.min_exponent)
    )


def _side(arena: np.ndarray, source: Source, panels: np.ndarray, weights: np.ndarray, is_used: bool) -> Side:
    firsts = allocate(arena, (source.cloud.shape[1] * is_used,), np.int64)
    for i in range(len(source.places) * is_used):
        if source.places[i] >= 0:
            firsts[source.places[i]] = i
    gradient = allocate_zeros(arena, (len(firsts), source.points.shape[1]), np.float64)
    return Side(source.points, firsts, panels, weights, gradient)


def sample_pairs() -> FeaturePairs:
    """Return an instance with the types that the tasks are compiled for."""
    vector, matrix = np.empty(0), np.empty((0, 0))
    side = Side(matrix, np.empty(0, np.int64), matrix, vector, matrix)
    return FeaturePairs(side, side, matrix, np.empty((0, 0, 0)), vector, vector, 0.0)


@task
def costs_part(pairs: FeaturePairs, thread: int, counters: np.ndarray, item: int, part: int) -> None:
    """Compute the costs of some groups of rows from the differences of the points, for the panels of both sides."""
    x, y, rows, (n, m) = pairs.x.points, pairs.y.points, pairs.scratch[part], (len(pairs.x.firsts), len(pairs.y.firsts))
    groups, parts, d = len(pairs.x.panels), len(pairs.scratch), x.shape[1]
    for group in range(groups * part // parts, groups * (part + 1) // parts):
        for lane in range(WIDTH):
            point = x[pairs.x.firsts[min(group * WIDTH + lane, n - 1)]]
            for k in range(d):
                rows[k * WIDTH + lane] = point[k]
        panel, firsts = pairs.x.panels[group], pairs.y.firsts
        for j in range(0, len(panel) // WIDTH, COLUMNS):
            one, two = y[firsts[min(j, m - 1)]], y[firsts[min(j + 1, m - 1)]]
            three, four = y[firsts[min(j + 2, m - 1)]], y[firsts[min(j + 3, m - 1)]]
            first = second = third = fourth = broadcast(0.0)
            for k in range(d):
                lanes = load(rows, k)
                first, second = first + metric.term(lanes - one[k]), second + metric.term(lanes - two[k])
                third, fourth = third + metric.term(lanes - three[k]), fourth + metric.term(lanes - four[k])
            store(panel, j, metric.finish(first))
            store(panel, j + 1, metric.finish(second))
            store(panel, j + 2, metric.finish(third))
            store(panel, j + 3, metric.finish(fourth))
        for j in range(len(panel) // WIDTH):
            for lane in range(WIDTH):
                pairs.y.panels[j // WIDTH, (group * WIDTH + lane) * WIDTH + j % WIDTH] = panel[j * WIDTH + lane]


@task
def gradient_part(pairs: FeaturePairs, thread: int, counters: np.ndarray, item: int, part: int) -> None:
    """Add up Σ π_ij ∂C_ij/∂x_i over the plan: for each row in part 0, and for each column in part 1."""
    x, y, masses, inverse = pairs.x, pairs.y, pairs.scratch[part], 1 / pairs.epsilon[0]
    for group in range(len(x.panels)):
        best, z = load(pairs.rows[BEST_PROFIT, 0], group), load(pairs.rows[Z, 0], group)
        a, panel = load(x.weights, group), x.panels[group]
        for j in range(len(y.firsts)):
            t = (pairs.g[j] - load(panel, j) - best) * inverse + z
            lanes = bitmask(t > pairs.min_exponent) & bitmask(a > 0)
            if lanes:
                store(masses, 0, where(t > pairs.min_exponent, a * y.weights[j] * phi.density(t), 0.0))
            while lanes:
                lane, lanes = lowest_bit(lanes), lanes & (lanes - 1)
                i, cost, mass = group * WIDTH + lane, panel[j * WIDTH + lane], masses[lane]
                one, other, total = (
                    x.points[x.firsts[i]],
                    y.points[y.firsts[j]],
                    y.gradient[j] if part else x.gradient[i],
                )
                for k in range(len(total)):
                    total[k] += mass * metric.gradient(one[k] - other[k], cost)
