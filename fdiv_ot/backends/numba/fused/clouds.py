"""Read, order and coarsen one weighted cloud inside a kernel.

A *cloud* is an array (d + 1, n). It has a row for each coordinate and a last row of positive weights, which sum to 1.
Without reference counts, Numba lets a function return a new array only inside a tuple.
"""

import math
from typing import NamedTuple

import numpy as np

from ....core.set_up import is_wide
from ....core.tuning import COARSENING, LOW_DIMENSION, MAX_UNMERGED, UNSORTED_POINTS
from ..compiler import built_with
from ..ordering import find_originals, split_run
from ..runtime.arena import FREE, allocate, allocate_zeros
from ..runtime.lanes import WIDTH
from ..runtime.quickselect import select
from ..tuning import SMALLEST_RUN

shared = built_with(forceinline=False)


class Source(NamedTuple):
    """One side of an item as the user gave it, with its cloud."""

    points: np.ndarray  # (n, d)
    weights: np.ndarray  # (n,)
    places: np.ndarray  # (n,): each point's place in the cloud, or -1 if it has no weight
    cloud: np.ndarray  # of the distinct points that have weight; it is empty if the side is invalid


@shared
def read_source(arena: np.ndarray, points: np.ndarray, weights: np.ndarray) -> Source:
    """Check a side, merge its duplicates, and put them in k-d order if that pays."""
    (n, d), mass, is_valid = points.shape, 0.0, True
    weighted, places = allocate(arena, (n,), np.bool_), allocate(arena, (n,), np.int64)
    for i in range(n):
        weighted[i], mass, is_valid = weights[i] > 0, mass + weights[i], is_valid & (weights[i] >= 0)
        for k in range(d):
            is_valid &= abs(points[i, k]) < math.inf
    if not (is_valid and 0 < mass < math.inf):
        return Source(points, weights, places, allocate(arena, (d + 1, 0), np.float64))
    table = allocate(arena, (4 << int(math.log2(n)),), np.int32)
    count = -find_originals(points, points.view(np.uint64), weighted, places, table)
    for i in range(n):
        count += weighted[i]
    cloud, count = allocate_zeros(arena, (d + 1, count), np.float64), 0
    for i in range(n):
        if weighted[i]:
            is_new = places[i] == i
            places[i], count = count if is_new else places[places[i]], count + is_new
            cloud[d, places[i]] += weights[i] / mass
        else:
            places[i] = -1
    for first in range(0, d, WIDTH):  # A few rows at a time stay in the cache.
        for i in range(n):
            for k in range(first, min(first + WIDTH, d) * weighted[i]):
                cloud[k, places[i]] = points[i, k]
    if n > UNSORTED_POINTS and d <= LOW_DIMENSION:
        (order,), moved = _sort(arena, cloud), allocate(arena, (count,), np.int64)
        for place in range(count):
            moved[order[place]] = place
        for i in range(n):
            places[i] = moved[places[i]] if weighted[i] else -1
    return Source(points, weights, places, cloud)


@shared
def _sort(arena: np.ndarray, cloud: np.ndarray) -> tuple[np.ndarray]:
    """Put a cloud in k-d order, and return the earlier place of each point."""
    order, run = allocate(arena, (cloud.shape[1],), np.int64), 1
    for i in range(len(order)):
        order[i] = i
    while run < len(order):
        run *= 2
    split_run(cloud, len(cloud) - 1, order, 0, len(order), run, SMALLEST_RUN)
    return (order,)


@shared
def smallest(arena: np.ndarray, values: np.ndarray, rank: int) -> float:
    """Return the value that has `rank` others before it in sorted order."""
    start, count = arena[FREE], len(values)
    keys, order = allocate(arena, (1, count), np.float64), allocate(arena, (count,), np.int64)
    for i in range(count):
        keys[0, i] = values[i]
    select(keys, order, keys[0], 0, count, rank)
    least, arena[FREE] = math.inf, start
    for i in range(rank, count):
        least = min(least, keys[0, i])
    return least


@shared
def coarsened(arena: np.ndarray, cloud: np.ndarray) -> tuple[np.ndarray]:
    """Merge each run of neighbours into its mean, except for a few wide ones, as `geometry.coarsening` does."""
    d, n = len(cloud) - 1, cloud.shape[1]
    runs, weights = -(-n // COARSENING), cloud[d]
    means, variances = allocate_zeros(arena, (d + 1, runs), np.float64), allocate_zeros(arena, (runs,), np.float64)
    for i in range(n):
        means[d, i // COARSENING] += weights[i]
    for k in range(d):
        for i in range(n):
            means[k, i // COARSENING] += cloud[k, i] * weights[i]
        for run in range(runs):
            means[k, run] /= means[d, run]
        for i in range(n):
            run = i // COARSENING
            variances[run] += weights[i] / means[d, run] * (cloud[k, i] - means[k, run]) ** 2
    widest_merged = smallest(arena, variances, runs - 1 - int(MAX_UNMERGED * runs))
    median, unmerged, count = smallest(arena, variances, (runs - 1) // 2), allocate(arena, (runs,), np.bool_), runs
    for run in range(runs):
        unmerged[run] = variances[run] > widest_merged and is_wide(variances[run], median)
        count += unmerged[run] * (min(COARSENING, n - COARSENING * run) - 1)
    if count == runs:
        return (means,)

    # A wide run's first point takes the place of its mean. Its other points are appended, the widest run's first.
    coarse = allocate(arena, (d + 1, count), np.float64)
    for run in range(runs):
        first, place = COARSENING * run, runs - 1
        for other in range(runs * unmerged[run]):
            comes_first = variances[other] > variances[run] or (variances[other] == variances[run] and other < run)
            place += comes_first * (min(COARSENING, n - COARSENING * other) - 1)
        for k in range(d + 1):
            coarse[k, run] = cloud[k, first] if unmerged[run] else means[k, run]
            for i in range(1, min(COARSENING, n - first) * unmerged[run]):
                coarse[k, place + i] = cloud[k, first + i]
    _sort(arena, coarse)
    return (coarse,)


@shared
def weight_summary(cloud: np.ndarray) -> tuple[float, float, float]:
    """Return the weights' `Marginal.effective_size`, their Euclidean norm, and the least of them."""
    roots, squares, least = 0.0, 0.0, math.inf
    for weight in cloud[len(cloud) - 1]:
        roots, squares, least = roots + math.sqrt(weight), squares + weight * weight, min(least, weight)
    return roots * roots, math.sqrt(squares), least


@built_with(fastmath={"reassoc", "contract"})
def dot(one: np.ndarray, other: np.ndarray) -> float:
    """Return the inner product over the length of the first array."""
    total = 0.0
    for i in range(len(one)):
        total += one[i] * other[i]
    return total


def are_equal(one: np.ndarray, other: np.ndarray) -> bool:
    is_equal = one.shape[1] == other.shape[1]
    for k in range(len(one)):
        for i in range(one.shape[1] * is_equal):
            is_equal &= one[k, i] == other[k, i]
    return is_equal
