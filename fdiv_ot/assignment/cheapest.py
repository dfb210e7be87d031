"""Find the columns of least price for a row, among all columns."""

import math
from typing import NamedTuple

import numpy as np

from ..backends.numba.compiler import built_with
from .heap import Heap, empty_heap, pop, push, replace_first
from .host_cost import HostCost, cost_at
from .tree import LEAF, Tree, bound, fit, tree_of

# The tree is fitted anew once searches have priced this many times all columns: some ten times the work of a fit.
REFIT_PASSES = 256
# Nodes that a walk may have put off: one for each level of the tree.
DEEPEST = 64


class Finder(NamedTuple):
    costs: HostCost
    tree: Tree
    best: Heap  # the cheapest so far, dearest first
    found: np.ndarray  # (m,): the last search's columns, cheapest first
    nodes: np.ndarray  # a walk's stack
    bounds: np.ndarray  # and the bounds of those nodes
    credit: np.ndarray  # (1,): columns to be priced before the next fit


def finder_of(costs: HostCost) -> Finder:
    m, stack = len(costs.g), (np.empty(DEEPEST, np.int64), np.empty(DEEPEST))
    return Finder(costs, tree_of(costs), empty_heap(m), np.empty(m, np.int64), *stack, np.zeros(1, np.int64))


def scrambled(count: int) -> np.ndarray:
    """A fixed order for rows that spreads them evenly from the start, which gives all of the tree its pivots."""
    return np.random.default_rng(0).permutation(count)


@built_with(forceinline=False)
def find(finder: Finder, row: int, width: int) -> tuple[int, float]:
    """Put up to `width` allowed columns in `found`. Returns their number, and a price that no other is below."""
    costs, best, m = finder.costs, finder.best, len(finder.found)
    if len(finder.tree.least):
        ceiling = _walk(finder, row, width)
    else:
        start = row * m // len(costs.x)  # so that rows with tied prices list different columns
        ceiling = _scan(costs, best, row, width, start, m, math.inf)
        ceiling = _scan(costs, best, row, width, 0, start, ceiling)
    count = best.size[0]
    for place in range(count - 1, -1, -1):
        column = finder.found[place] = pop(best)
        if place == 0 or finder.tree.partners[column] < 0:
            finder.tree.partners[column] = row
    return count, ceiling


def _scan(costs: HostCost, best: Heap, row: int, width: int, start: int, stop: int, ceiling: float) -> float:
    """Offer a run of columns to `best`. Returns the price to beat from then on."""
    for column in range(start, stop):
        price = cost_at(costs, row, column) - costs.g[column]
        if price < ceiling:
            if best.size[0] < width:
                push(best, column, -price)
            else:
                replace_first(best, column, -price)
            if best.size[0] == width:
                ceiling = -best.keys[0]
    return ceiling


def _walk(finder: Finder, row: int, width: int) -> float:
    """Depth first, the more promising child first."""
    costs, tree, nodes, bounds, m = finder.costs, finder.tree, finder.nodes, finder.bounds, len(finder.found)
    if finder.credit[0] <= 0:
        fit(tree, costs)
        finder.credit[0] = REFIT_PASSES * m
    leaves, ceiling, depth = len(tree.least) // 2, math.inf, 1
    nodes[0], bounds[0] = 1, -math.inf
    while depth:
        depth -= 1
        node = nodes[depth]
        if bounds[depth] >= ceiling:
            continue
        if node >= leaves:
            start = (node - leaves) * LEAF
            ceiling = _scan(costs, finder.best, row, width, start, min(start + LEAF, m), ceiling)
            finder.credit[0] -= LEAF
        else:
            left, right = bound(tree, costs, 2 * node, row), bound(tree, costs, 2 * node + 1, row)
            nodes[depth], bounds[depth] = 2 * node + (left <= right), max(left, right)
            nodes[depth + 1], bounds[depth + 1] = 2 * node + (left > right), min(left, right)
            depth += 2
    return ceiling
