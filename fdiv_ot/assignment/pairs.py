"""One item's costs and column potentials on the host. A pair's price is C_ij - g_j."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..geometry.costs import Cityblock, Cost, Euclidean, Matrix, Quadratic
from .compiler import inlined, summing

STORED, QUADRATIC, EUCLIDEAN, CITYBLOCK = range(4)
METRICS = {Quadratic: QUADRATIC, Euclidean: EUCLIDEAN, Cityblock: CITYBLOCK}
# Up to this many pairs (128 MB), the costs of points with many dimensions are computed once and stored.
STORED_PAIRS = 2**24


class Pairs(NamedTuple):
    metric: int
    x: np.ndarray  # (n, d), or the (n, m) costs if they are stored
    y: np.ndarray  # (m, d)
    g: np.ndarray  # (m,): -inf takes a column out


def host(values: Tensor) -> np.ndarray:
    return np.ascontiguousarray(values.numpy(force=True))


def part_of(cost: Cost, item: int | Tensor, rows: Tensor, columns: Tensor) -> Cost:
    """Some rows and columns of one item, as a batch of one."""
    if cost.shape == (1, len(rows), len(columns)) and all((index.diff() > 0).all() for index in (rows, columns)):
        return cost
    if isinstance(cost, Matrix):
        return Matrix(cost.values[item][rows[:, None], columns][None])
    return cost.with_tensors(cost.x[item][rows][None], cost.y[item][columns][None])


def pairs_of(cost: Cost, g: Tensor) -> Pairs:
    """From a batch of one, and potentials (m,), which are copied."""
    potentials = host(g.nan_to_num(0, 0, 0))
    if isinstance(cost, Matrix):
        values = cost.values
    elif cost.low_dimensional or math.prod(cost.shape) > STORED_PAIRS:
        return Pairs(METRICS[cost.metric], host(cost.x[0]), host(cost.y[0]), potentials)
    else:
        values = cost.block(slice(None))
    return Pairs(STORED, host(values[0]), np.empty((len(g), 0)), potentials)


@summing
def between(metric: int, x: np.ndarray, i: int, y: np.ndarray, j: int) -> float:
    """The cost between points x[i] and y[j]."""
    total = 0.0
    if metric == CITYBLOCK:
        for k in range(x.shape[1]):
            total += abs(x[i, k] - y[j, k])
        return total
    for k in range(x.shape[1]):
        difference = x[i, k] - y[j, k]
        total += difference * difference
    return 0.5 * total if metric == QUADRATIC else math.sqrt(total)


@inlined
def cost_at(pairs: Pairs, row: int, column: int) -> float:
    return pairs.x[row, column] if pairs.metric == STORED else between(pairs.metric, pairs.x, row, pairs.y, column)
