"""Take the sums over two clouds that the formulas of `core.set_up` need, inside a kernel."""

import math
from typing import Any, NamedTuple

import numpy as np

from ....core.records import FusedRules
from ....core.set_up import (
    filled_dimension,
    is_outlier,
    move_cost,
    needs_winsorising,
    outlier_weight,
    point_concentrations,
    point_spread,
    resolvable_epsilon,
    typical_cost,
    winsorising_factor,
)
from ....core.tuning import LOW_DIMENSION, SAMPLED_COLUMNS, WINSOR_ROUNDS
from ..compiler import built_with
from ..newton.job import IS_OUTLIER, MOVE_COST, NEIGHBOUR_COST
from ..runtime.arena import allocate, allocate_zeros
from ..runtime.lanes import WIDTH, load, store
from ..runtime.pool import call_formula
from .clouds import dot, shared, weight_summary


class Winsorised(NamedTuple):
    """As in `geometry.outliers`, for one cloud."""

    cloud: np.ndarray
    centre: np.ndarray  # (d,)
    radius: float
    farthest: float  # the largest distance of an original point from the centre


@shared
def winsorised(arena: np.ndarray, given: np.ndarray) -> Winsorised:
    """Move a cloud's outliers in towards its centre."""
    (d, n), cloud = (len(given) - 1, given.shape[1]), given
    centre, shares, total = allocate(arena, (d,), np.float64), allocate(arena, (n,), np.float64), 0.0
    for i in range(n):
        shares[i] = math.sqrt(given[d, i])
        total += shares[i]
    radius = farthest = 0.0
    for _ in range(WINSOR_ROUNDS):
        for k in range(d):
            centre[k] = dot(shares, cloud[k]) / total
        (distances,), farthest = squares_from(arena, cloud, centre), 0.0
        for i in range(n):
            distances[i] = math.sqrt(distances[i])
            farthest = max(farthest, distances[i])
        radius = dot(shares, distances) / total
        if not needs_winsorising(farthest, radius):
            break
        moved = allocate(arena, (d + 1, n), np.float64) if cloud is given else cloud
        for k in range(d + 1):
            for i in range(n):
                factor = winsorising_factor(distances[i], radius)
                moved[k, i] = centre[k] + (cloud[k, i] - centre[k]) * factor if factor < 1 and k < d else cloud[k, i]
        cloud = moved
    if cloud is not given:
        for square in squares_from(arena, given, centre)[0]:
            farthest = max(farthest, math.sqrt(square))
    return Winsorised(cloud, centre, radius, farthest)


@shared
def squares_from(arena: np.ndarray, cloud: np.ndarray, point: np.ndarray) -> tuple[np.ndarray]:
    """Return the squared distances of a cloud's points from another point."""
    squares = allocate_zeros(arena, (cloud.shape[1],), np.float64)
    for k in range(len(point)):
        row, coordinate = cloud[k], point[k]
        for i in range(len(squares)):
            squares[i] += (row[i] - coordinate) * (row[i] - coordinate)
    return (squares,)


@shared
def mean_and_variance(arena: np.ndarray, cloud: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return a cloud's mean, its points' squared distances from that, and the mean of those."""
    mean, weights = allocate(arena, (len(cloud) - 1,), np.float64), cloud[len(cloud) - 1]
    for k in range(len(mean)):
        mean[k] = dot(weights, cloud[k])
    (squares,) = squares_from(arena, cloud, mean)
    return mean, squares, dot(weights, squares)


@built_with(fastmath={"reassoc", "contract"}, forceinline=False)
def _covariance(cloud: np.ndarray, mean: np.ndarray, k: int, other: int) -> float:
    weights, one, two, total = cloud[len(mean)], cloud[k], cloud[other], 0.0
    for i in range(len(weights)):
        total += weights[i] * (one[i] - mean[k]) * (two[i] - mean[other])
    return total


def _sampled_variance(arena: np.ndarray, x: np.ndarray, y: np.ndarray, of_x: Any, of_y: Any) -> float:
    """Estimate tr(Cov x · Cov y) from x's variance along the directions of SAMPLED_COLUMNS columns.

    `of_x` and `of_y` come from `mean_and_variance`.
    """
    x_mean, (y_mean, squares, trace), d = of_x[0], of_y, len(x) - 1
    sampled, j, passed, total = allocate(arena, (SAMPLED_COLUMNS,), np.int64), 0, y[d, 0] * squares[0], 0.0
    for sample in range(SAMPLED_COLUMNS):
        while passed < (sample + 0.5) / SAMPLED_COLUMNS * trace and j + 1 < len(squares):
            j += 1
            passed += y[d, j] * squares[j]
        sampled[sample] = j
    # A point's products with eight directions make one vector, and x is read once for all of them.
    n, tiles = x.shape[1], SAMPLED_COLUMNS // WIDTH
    steps, along = (
        allocate(arena, (SAMPLED_COLUMNS,), np.float64),
        allocate_zeros(arena, (tiles, n * WIDTH), np.float64),
    )
    for k in range(d):
        row, centre = x[k], x_mean[k]
        for sample, j in enumerate(sampled):
            steps[sample] = y[k, j] - y_mean[k]
        for tile in range(tiles):
            sums, step = along[tile], load(steps, tile)
            for i in range(n):
                store(sums, i, load(sums, i) + (row[i] - centre) * step)
    for sample, j in enumerate(sampled):
        for i in range(n):
            total += x[d, i] * along[sample // WIDTH, i * WIDTH + sample % WIDTH] ** 2 / (squares[j] + 1e-300)
    return total / SAMPLED_COLUMNS * trace


def spreads_of(
    arena: np.ndarray, rules: FusedRules, x: np.ndarray, y: np.ndarray, inner_x: Winsorised, inner_y: Winsorised
) -> tuple[float, float, float]:
    """Return the `spread`, the `full_spread` and the `dimension` of `Scales`."""
    spread, dimension = _spread_and_dimension(arena, rules, inner_x.cloud, inner_y.cloud)
    has_moved = inner_x.cloud is not x or inner_y.cloud is not y
    return spread, max(spread, _spread_and_dimension(arena, rules, x, y)[0]) if has_moved else spread, dimension


@shared
def _spread_and_dimension(arena: np.ndarray, rules: FusedRules, x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    of_x, of_y = mean_and_variance(arena, x), mean_and_variance(arena, y)
    (x_mean, _, x_trace), (y_mean, _, y_trace) = of_x, of_y
    square, d = x_trace + y_trace, len(x_mean)
    variance = _sampled_variance(arena, x, y, of_x, of_y) if d > 2 * SAMPLED_COLUMNS else 0.0
    for k in range(d):
        square += (x_mean[k] - y_mean[k]) ** 2
        for other in range((k + 1) * (d <= 2 * SAMPLED_COLUMNS)):
            variance += (1 + (other < k)) * _covariance(x, x_mean, k, other) * _covariance(y, y_mean, k, other)
    return point_spread(rules, variance, square), filled_dimension(x_trace, y_trace, variance, float(d))


def epsilons(
    rules: FusedRules, formula: int, clouds: Any, spreads: tuple[float, float], dimension: float, given: float
) -> tuple[float, float]:
    """Return the first ε and the target ε, as `solver.epsilon` does. The target is `given`, unless that is 0.

    `clouds` are the two `Winsorised` ones, and `formula` is the address of `set_up.spread_over_epsilon`.
    """
    (x, y), (spread, full_spread) = clouds, spreads
    sizes, farthest = (weight_summary(x.cloud)[0], weight_summary(y.cloud)[0]), max(x.farthest, y.farthest)
    first, last, factor = point_concentrations(rules, sizes, farthest, spread, dimension, len(x.centre))
    target = resolvable_epsilon(given if given else factor * spread / call_formula(formula, last), spread)
    return max(full_spread / call_formula(formula, first), target), target


def set_sensitivity(
    arena: np.ndarray,
    fields: np.ndarray,
    rules: FusedRules,
    cloud: np.ndarray,
    y: Winsorised,
    spread: float,
    is_finest: bool,
) -> None:
    """Set the `Sensitivity` in a job's `columns`, for a level of the cloud y. A coarse one only marks its outliers."""
    (squares,), typical_weight = squares_from(arena, cloud, y.centre), 1 / weight_summary(cloud)[0]
    d, m = len(y.centre), len(squares)
    for j in range(m):
        outlying = is_outlier(math.sqrt(squares[j]), y.radius)
        fields[IS_OUTLIER, 0, j] = outlier_weight(outlying, cloud[d, j], typical_weight)
        if is_finest:
            to_next, to_typical = 0.0, move_cost(outlying, typical_cost(rules, squares[j]), spread)
            for k in range(d * (d <= LOW_DIMENSION)):
                to_next += (y.cloud[k, j] - y.cloud[k, j + 1 if j + 1 < m else 0]) ** 2
            fields[MOVE_COST, 0, j] = to_typical
            fields[NEIGHBOUR_COST, 0, j] = typical_cost(rules, to_next) if d <= LOW_DIMENSION else to_typical
