"""One item's costs and column potentials as arrays on the host. A pair's *price* is its reduced cost C_ij - g_j."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..backends.numba.compiler import built_with, kernel
from ..geometry.cost import Cost
from ..geometry.metrics import Quadratic
from .tuning import STORED_PAIRS

metric: Any = None  # the formulas of the cost, which `kernel_for` binds


class HostCost(NamedTuple):
    is_stored: bool
    x: np.ndarray  # (n, d); or the (n, m) costs if they are stored, or (1, E) if they are sparse
    y: np.ndarray  # (m, d)
    g: np.ndarray  # (m,): the potentials; -inf hides a column from all queries
    # These two are empty unless the costs are sparse. They are then in compressed sparse row form, and sorted.
    starts: np.ndarray = np.empty(0, np.int64)  # (n + 1,)
    columns: np.ndarray = np.empty(0, np.int64)  # (E,)


def host(values: Tensor) -> np.ndarray:
    return np.ascontiguousarray(values.numpy(force=True))


def part_of(cost: Cost, item: int | Tensor, rows: Tensor, columns: Tensor) -> Cost:
    """Return the cost between some rows and columns of one item, as a batch of one."""
    if cost.shape == (1, len(rows), len(columns)) and all((index.diff() > 0).all() for index in (rows, columns)):
        return cost
    return cost.of_items(slice(int(item), int(item) + 1)).subset(rows[None], columns[None])


def host_cost(cost: Cost, g: Tensor) -> HostCost:
    """Convert a batch of one, and copy its potentials g (m,)."""
    potentials = host(g.nan_to_num(0, 0, 0))
    if pattern := cost.pattern:
        starts = np.append(0, host(pattern.row.bincount(minlength=cost.shape[1]).cumsum(0)))
        values, columns = (host(each.take(pattern.order)) for each in (cost.tensors[0], pattern.column))
        return HostCost(True, values[None], np.empty((len(g), 0)), potentials, starts, columns)
    if cost.kernel_metric and (cost.low_dimensional or math.prod(cost.shape) > STORED_PAIRS):
        x, y = (host(points[0]) for points in cost.tensors)
        return HostCost(False, x, y, potentials)
    return HostCost(True, host(cost.block(slice(None))[0]), np.empty((len(g), 0)), potentials)


def kernel_for(cost: Cost, function: Callable[..., None]) -> Any:
    """Compile a function for the cost's metric. Any metric serves for a cost that has none, since that is stored."""
    formulas: Any = cost.kernel_metric or Quadratic
    return kernel(function, metric=formulas)


@built_with(fastmath={"reassoc"})  # the terms may be added in any order, and so several at a time
def between(x: np.ndarray, i: int, y: np.ndarray, j: int) -> float:
    """Return the cost between the points x[i] and y[j]."""
    total = 0.0
    for k in range(x.shape[1]):
        total += metric.term(x[i, k] - y[j, k])
    return metric.finish(total)


def cost_at(costs: HostCost, row: int, column: int) -> float:
    if len(costs.starts):
        low, high = costs.starts[row], costs.starts[row + 1]
        while high - low > 1:
            middle = (low + high) >> 1
            low, high = (middle, high) if costs.columns[middle] <= column else (low, middle)
        return costs.x[0, low] if low < high and costs.columns[low] == column else math.inf
    return costs.x[row, column] if costs.is_stored else between(costs.x, row, costs.y, column)
