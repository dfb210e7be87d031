"""A bounding-box tree over the columns in k-d order, which gives a lower bound on a row's prices in each box.

A box knows its least price for one point, its *pivot*, which is placed among the rows that its columns serve. Under a
separable metric, another row's prices differ from the pivot's by a function that is monotone in each coordinate, and so
is least at a corner. Any other metric uses no pivots, and is bounded by the row's distance from the box.

Bounds stay true when potentials fall. Node 1 is the root, and node k has the children 2k and 2k + 1.
"""

import math
from typing import NamedTuple

import numpy as np

from ..backends.numba.compiler import built_with
from ..core.tuning import LOW_DIMENSION
from .host_cost import HostCost, between, metric
from .tuning import LEAF_COLUMNS


class Tree(NamedTuple):
    low: np.ndarray  # (nodes, d): the lower corner of each box
    high: np.ndarray  # (nodes, d): its upper corner
    pivots: np.ndarray  # (nodes, d): the mean of its columns' partners
    least: np.ndarray  # (nodes,): the pivot's least price; without pivots, the least -g
    partners: np.ndarray  # (m,): a row that found the column cheap, or -1


def tree_of(costs: HostCost) -> Tree:
    """Allocate a tree for `fit` to fill. It has no nodes if the costs are stored or the points have many dimensions."""
    m, d = costs.y.shape
    leaves = 0 if costs.is_stored or d > LOW_DIMENSION else 1 << ((m - 1) // LEAF_COLUMNS).bit_length()
    low, high, pivots = np.zeros((3, 2 * leaves, d))
    return Tree(low, high, pivots, np.empty(2 * leaves), np.full(m, -1))


@built_with(forceinline=False)
def fit(tree: Tree, costs: HostCost) -> None:
    """Tighten the bounds to the present potentials and partners."""
    first, span = 1, len(tree.least) // 2 * LEAF_COLUMNS
    while span >= LEAF_COLUMNS:
        for node in range(first, 2 * first):
            start = (node - first) * span
            _fit_node(tree, costs, node, start, min(start + span, len(costs.g)))
        first, span = 2 * first, span // 2


def _fit_node(tree: Tree, costs: HostCost, node: int, start: int, stop: int) -> None:
    """Set the box, the pivot and the least price of the node that holds the columns from `start` to `stop`."""
    for k in range(costs.y.shape[1]):
        low, high, total, count = math.inf, -math.inf, 0.0, 0
        for j in range(start, stop):
            if costs.g[j] > -math.inf:
                low, high = min(low, costs.y[j, k]), max(high, costs.y[j, k])
                if tree.partners[j] >= 0:
                    total, count = total + costs.x[tree.partners[j], k], count + 1
        tree.low[node, k], tree.high[node, k] = low, high
        tree.pivots[node, k] = total / count if count else tree.pivots[node // 2, k] if node > 1 else costs.x[0, k]
    least = math.inf
    for j in range(start, stop):
        cost = between(tree.pivots, node, costs.y, j) if metric.is_separable else 0.0
        least = min(least, cost - costs.g[j])
    tree.least[node] = least


def bound(tree: Tree, costs: HostCost, node: int, row: int) -> float:
    """Return a lower bound on the row's prices for the columns under the node."""
    if tree.least[node] == math.inf:
        return math.inf
    total = 0.0
    for k in range(costs.x.shape[1]):
        x, pivot, low, high = costs.x[row, k], tree.pivots[node, k], tree.low[node, k], tree.high[node, k]
        corner = low if x < pivot else high
        if metric.is_quadratic:  # the next case, in a form that does not cancel
            total += 0.5 * (pivot - x) * ((corner - x) + (corner - pivot))
        elif metric.is_separable:
            total += metric.finish(metric.term(corner - x)) - metric.finish(metric.term(corner - pivot))
        else:
            total += metric.term(max(low - x, x - high, 0.0))
    return tree.least[node] + (total if metric.is_separable else metric.finish(total))
