"""Find a row's k columns of least price, by branch and bound on a tree, or else by a scan of all columns."""

import math
from typing import NamedTuple

import numpy as np

from ..backends.numba.compiler import built_with
from .heap import Heap, empty_heap, pop, push, replace_first
from .host_cost import HostCost, cost_at
from .tree import Tree, bound, fit, tree_of
from .tuning import LEAF_COLUMNS, REFIT_PASSES

# The stack of a search holds one node for each level of the tree, and no tree has more levels than this.
MAX_DEPTH = 64


class ColumnIndex(NamedTuple):
    """The columns of one problem, with the tree and the scratch arrays that queries for the cheapest ones need."""

    costs: HostCost
    tree: Tree
    best: Heap  # the cheapest columns so far, keyed by -price so that the dearest comes first
    found: np.ndarray  # (m,): the result of the last query, cheapest first
    nodes: np.ndarray  # the stack of the depth-first search
    bounds: np.ndarray  # the lower bounds of the nodes on that stack
    until_refit: np.ndarray  # (1,): how many more columns may be priced before the tree is fitted again


def index_of(costs: HostCost) -> ColumnIndex:
    m, stack = len(costs.g), (np.empty(MAX_DEPTH, np.int64), np.empty(MAX_DEPTH))
    return ColumnIndex(costs, tree_of(costs), empty_heap(m), np.empty(m, np.int64), *stack, np.zeros(1, np.int64))


def shuffled(count: int) -> np.ndarray:
    """Return a fixed random order of the rows. It spreads the first ones evenly, so all of the tree soon has pivots."""
    return np.random.default_rng(0).permutation(count)


@built_with(forceinline=False)
def find_cheapest(index: ColumnIndex, row: int, width: int) -> tuple[int, float]:
    """Write the row's cheapest allowed columns, up to `width` of them, to `index.found`.

    Return their number, and a lower bound on the prices of all other columns.
    """
    costs, best, m = index.costs, index.best, len(index.found)
    if len(index.tree.least):
        ceiling = _branch_and_bound(index, row, width)
    elif len(costs.starts):
        ceiling = math.inf
        for place in range(costs.starts[row], costs.starts[row + 1]):
            ceiling = _offer(
                best, costs.columns[place], costs.x[0, place] - costs.g[costs.columns[place]], width, ceiling
            )
    else:
        start = row * m // len(costs.x)  # so that rows with tied prices list different columns
        ceiling = _scan(costs, best, row, width, start, m, math.inf)
        ceiling = _scan(costs, best, row, width, 0, start, ceiling)
    count = best.size[0]
    for place in range(count - 1, -1, -1):
        column = index.found[place] = pop(best)
        if place == 0 or index.tree.partners[column] < 0:
            index.tree.partners[column] = row
    return count, ceiling


def _scan(costs: HostCost, best: Heap, row: int, width: int, start: int, stop: int, ceiling: float) -> float:
    """Offer the columns from `start` to `stop` to the heap `best`. Return the price that later columns must beat."""
    for column in range(start, stop):
        ceiling = _offer(best, column, cost_at(costs, row, column) - costs.g[column], width, ceiling)
    return ceiling


def _offer(best: Heap, column: int, price: float, width: int, ceiling: float) -> float:
    """Add a column to the `width` best if its price is below the `ceiling`, and return the new ceiling."""
    if not price < ceiling:
        return ceiling
    if best.size[0] < width:
        push(best, column, -price)
    else:
        replace_first(best, column, -price)
    return -best.keys[0] if best.size[0] == width else ceiling


def _branch_and_bound(index: ColumnIndex, row: int, width: int) -> float:
    """Fill `index.best` by a depth-first search of the tree, lower bound first. Return the price to beat at its end."""
    costs, tree, nodes, bounds, m = index.costs, index.tree, index.nodes, index.bounds, len(index.found)
    if index.until_refit[0] <= 0:
        fit(tree, costs)
        index.until_refit[0] = REFIT_PASSES * m
    leaves, ceiling, depth = len(tree.least) // 2, math.inf, 1
    nodes[0], bounds[0] = 1, -math.inf
    while depth:
        depth -= 1
        node = nodes[depth]
        if bounds[depth] >= ceiling:
            continue
        if node >= leaves:
            start = (node - leaves) * LEAF_COLUMNS
            ceiling = _scan(costs, index.best, row, width, start, min(start + LEAF_COLUMNS, m), ceiling)
            index.until_refit[0] -= LEAF_COLUMNS
        else:
            left, right = bound(tree, costs, 2 * node, row), bound(tree, costs, 2 * node + 1, row)
            nodes[depth], bounds[depth] = 2 * node + (left <= right), max(left, right)
            nodes[depth + 1], bounds[depth + 1] = 2 * node + (left > right), min(left, right)
            depth += 2
    return ceiling
