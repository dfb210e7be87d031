"""Measure two clouds inside a kernel, as `geometry.point_scales` does with tensors."""

import math
from typing import Any, NamedTuple

import numpy as np

from ....core.records import FusedRules
from ....core.set_up import factor_in_many_dimensions, factor_on_a_line, first_concentration, sparse_concentration
from ....core.tuning import (
    CONCENTRATION,
    FIRST_CONCENTRATION,
    LIGHT_WEIGHT,
    MIN_EPSILON,
    OUTLIER_DISTANCE,
    SIZE_WEIGHT,
    WINSOR_LEEWAY,
    WINSOR_LIMIT,
    WINSOR_ROUNDS,
)
from ....geometry.scales import LIGHT_OUTLIER
from ..newton.job import IS_OUTLIER, MOVE_COST, NEIGHBOUR_COST
from ..runtime.arena import allocate, allocate_zeros
from ..runtime.pool import call_formula
from .clouds import shared, weight_summary


class Winsorised(NamedTuple):
    """As in `geometry.outliers`, for one cloud."""

    cloud: np.ndarray
    centre: np.ndarray  # (d,)
    radius: float
    farthest: float  # the largest distance of an original point from the centre


@shared
def winsorised(arena: np.ndarray, given: np.ndarray) -> Winsorised:
    """Move the points that lie beyond WINSOR_LIMIT times the mean distance from the centre in to there."""
    d, n = len(given) - 1, given.shape[1]
    cloud, centre = allocate(arena, (d + 1, n), np.float64), allocate(arena, (d,), np.float64)
    shares, distances = allocate(arena, (n,), np.float64), allocate(arena, (n,), np.float64)
    total = radius = farthest = 0.0
    for i in range(n):
        shares[i] = math.sqrt(given[d, i])
        total += shares[i]
        for k in range(d + 1):
            cloud[k, i] = given[k, i]
    for _ in range(WINSOR_ROUNDS):
        for k in range(d):
            centre[k] = _dot(shares, cloud[k]) / total
        beyond = radius = 0.0
        for i in range(n):
            distances[i] = math.sqrt(square_from(cloud, i, centre))
            radius, beyond = radius + shares[i] * distances[i] / total, max(beyond, distances[i])
        if not beyond > WINSOR_LEEWAY * WINSOR_LIMIT * radius:
            break
        for i in range(n):
            if distances[i] > WINSOR_LIMIT * radius:
                for k in range(d):
                    cloud[k, i] = centre[k] + (cloud[k, i] - centre[k]) * (WINSOR_LIMIT * radius / distances[i])
    for i in range(n):
        farthest = max(farthest, square_from(given, i, centre))
    return Winsorised(cloud, centre, radius, math.sqrt(farthest))


def _dot(one: np.ndarray, other: np.ndarray) -> float:
    total = 0.0
    for i in range(len(one)):
        total += one[i] * other[i]
    return total


def square_from(cloud: np.ndarray, i: int, point: np.ndarray) -> float:
    """Return the squared distance of a cloud's ith point from another point."""
    total = 0.0
    for k in range(len(point)):
        total += (cloud[k, i] - point[k]) ** 2
    return total


def typical_cost(rules: FusedRules, square: float) -> float:
    """Do as `Metric.typical_cost` for a quadratic cost or a norm."""
    return rules.unit_cost * (square if rules.is_quadratic else math.sqrt(square))


@shared
def moments(arena: np.ndarray, cloud: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return a cloud's mean (d,), its covariance (d · d,), and the trace of that."""
    d, trace = len(cloud) - 1, 0.0
    mean, covariance = allocate(arena, (d,), np.float64), allocate_zeros(arena, (d * d,), np.float64)
    for k in range(d):
        mean[k] = _dot(cloud[d], cloud[k])
        for other in range(k + 1):
            total = 0.0
            for i in range(cloud.shape[1]):
                total += cloud[d, i] * (cloud[k, i] - mean[k]) * (cloud[other, i] - mean[other])
            covariance[k * d + other] = covariance[other * d + k] = total
        trace += covariance[k * d + k]
    return mean, covariance, trace


@shared
def spread_and_dimension(arena: np.ndarray, rules: FusedRules, x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Return `Scales.spread` and `Scales.dimension` between two clouds."""
    (x_mean, of_x, x_trace), (y_mean, of_y, y_trace) = moments(arena, x), moments(arena, y)
    variance, square, d = _dot(of_x, of_y), x_trace + y_trace, len(x_mean)
    for k in range(d):
        square += (x_mean[k] - y_mean[k]) ** 2
    dimension = x_trace * y_trace / variance
    if not rules.is_quadratic:
        variance = variance / square if square > 0 else 0.0
    spread = math.sqrt(max(rules.unit_variance * variance, 0.0)) + SIZE_WEIGHT * typical_cost(rules, square)
    return spread if spread > 0 else 1.0, min(dimension, d) if dimension > 1 else 1.0


def epsilons(
    rules: FusedRules, formula: int, clouds: Any, spreads: tuple[float, float], dimension: float, given: float
) -> tuple[float, float]:
    """Return the first ε and the target ε, as `solver.epsilon` does. The target is `given`, unless that is 0.

    `clouds` are the two `Winsorised` ones, and `formula` is the address of `set_up.spread_over_epsilon`.
    """
    (x, y), (spread, full_spread) = clouds, spreads
    concentration, first, factor, d = CONCENTRATION, FIRST_CONCENTRATION, 1.0, len(x.centre)
    if rules.is_sparse:
        concentration = sparse_concentration(weight_summary(x.cloud)[0], weight_summary(y.cloud)[0], rules.row_entries)
        if d == 1 and rules.is_quadratic:
            factor = factor_on_a_line(concentration, typical_cost(rules, max(x.farthest, y.farthest) ** 2), spread)
        elif d > 3:
            first, factor = first_concentration(dimension), factor_in_many_dimensions(concentration, dimension)
    target = max(given if given else factor * spread / call_formula(formula, concentration), MIN_EPSILON * spread)
    return max(full_spread / call_formula(formula, first), target), target


def mark_outliers(fields: np.ndarray, cloud: np.ndarray, y: Winsorised) -> None:
    """Set `Sensitivity.is_outlier` in a job's `columns`, for a level of the cloud y."""
    light = LIGHT_WEIGHT / weight_summary(cloud)[0]
    for j in range(cloud.shape[1]):
        if math.sqrt(square_from(cloud, j, y.centre)) > OUTLIER_DISTANCE * y.radius:
            fields[IS_OUTLIER, 0, j] = 1.0 if cloud[len(cloud) - 1, j] > light else LIGHT_OUTLIER


def set_move_costs(fields: np.ndarray, rules: FusedRules, cloud: np.ndarray, y: Winsorised, spread: float) -> None:
    """Set the costs of a `Sensitivity` in a job's `columns`, in which the outliers are marked."""
    m = cloud.shape[1]
    for j in range(m):
        doubling, square = 1.0 + (fields[IS_OUTLIER, 0, j] > 0), 0.0
        for k in range(len(y.centre)):
            square += (y.cloud[k, j] - y.cloud[k, j + 1 if j + 1 < m else 0]) ** 2
        fields[MOVE_COST, 0, j] = spread + doubling * typical_cost(rules, square_from(cloud, j, y.centre))
        fields[NEIGHBOUR_COST, 0, j] = typical_cost(rules, square)
