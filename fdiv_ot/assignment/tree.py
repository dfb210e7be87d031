"""A binary tree over columns in k-d order, which bounds a row's prices in each box from below.

A box knows its least price for one point, its pivot, placed among the rows that its columns serve. Another row's
prices differ from the pivot's by a function that is monotone in each coordinate, and so least at a corner.
Bounds stay true when potentials fall. Node 1 is the root, and node k has the children 2k and 2k + 1.
"""

import math
from typing import NamedTuple

import numpy as np

from ..geometry.costs import LOW_DIMENSION
from .compiler import helper, inlined
from .pairs import EUCLIDEAN, QUADRATIC, STORED, Pairs, between

# Columns in a leaf.
LEAF = 16


class Tree(NamedTuple):
    low: np.ndarray  # (nodes, d)
    high: np.ndarray
    pivots: np.ndarray
    least: np.ndarray  # (nodes,): the pivot's least price; for the Euclidean cost, which has no pivots, the least -g
    partners: np.ndarray  # (m,): a row that found the column cheap, or -1


def tree_of(pairs: Pairs) -> Tree:
    """Still to be fitted. It has no nodes if the costs are stored or the points have many dimensions."""
    m, d = pairs.y.shape
    leaves = 0 if pairs.metric == STORED or d > LOW_DIMENSION else 1 << ((m - 1) // LEAF).bit_length()
    low, high, pivots = np.zeros((3, 2 * leaves, d))
    return Tree(low, high, pivots, np.empty(2 * leaves), np.full(m, -1))


@helper
def fit(tree: Tree, pairs: Pairs) -> None:
    """Tighten the bounds to the present potentials and partners."""
    first, span = 1, len(tree.least) // 2 * LEAF
    while span >= LEAF:
        for node in range(first, 2 * first):
            start = (node - first) * span
            _fit_node(tree, pairs, node, start, min(start + span, len(pairs.g)))
        first, span = 2 * first, span // 2


@inlined
def _fit_node(tree: Tree, pairs: Pairs, node: int, start: int, stop: int) -> None:
    for k in range(pairs.y.shape[1]):
        low, high, total, count = math.inf, -math.inf, 0.0, 0
        for j in range(start, stop):
            if pairs.g[j] > -math.inf:
                low, high = min(low, pairs.y[j, k]), max(high, pairs.y[j, k])
                if tree.partners[j] >= 0:
                    total, count = total + pairs.x[tree.partners[j], k], count + 1
        tree.low[node, k], tree.high[node, k] = low, high
        tree.pivots[node, k] = total / count if count else tree.pivots[node // 2, k] if node > 1 else pairs.x[0, k]
    least = math.inf
    for j in range(start, stop):
        cost = 0.0 if pairs.metric == EUCLIDEAN else between(pairs.metric, tree.pivots, node, pairs.y, j)
        least = min(least, cost - pairs.g[j])
    tree.least[node] = least


@inlined
def bound(tree: Tree, pairs: Pairs, node: int, row: int) -> float:
    """No column under the node has a lower price for the row."""
    if tree.least[node] == math.inf:
        return math.inf
    total = 0.0
    for k in range(pairs.x.shape[1]):
        x, pivot, low, high = pairs.x[row, k], tree.pivots[node, k], tree.low[node, k], tree.high[node, k]
        corner = low if x < pivot else high
        if pairs.metric == QUADRATIC:
            total += 0.5 * (pivot - x) * ((corner - x) + (corner - pivot))
        elif pairs.metric == EUCLIDEAN:
            gap = max(low - x, x - high, 0.0)
            total += gap * gap
        else:
            total += abs(corner - x) - abs(corner - pivot)
    return tree.least[node] + (math.sqrt(total) if pairs.metric == EUCLIDEAN else total)
