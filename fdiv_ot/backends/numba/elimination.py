"""An approximate Cholesky factor of a grounded graph Laplacian, after Kyng and Sachdeva.

Eliminating a node joins all its neighbours. Here a sampled tree with the same expected weights stands in
for that clique, so the graph never grows. Nothing is subtracted, so weights may span any range.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.links import GOLDEN
from .compiler import built_with, kernel

# Room in the factor, per edge of the graph. Nodes past it are not eliminated, which costs only speed.
ROOM = 6
# Nodes go in the order of their degrees, which count as equal from here on.
DEGREES = 256
# The graph is eliminated in regions of 2^REGION_BITS columns, which stay in a core's cache, and then their borders.
REGION_BITS = 12
# An edge moves at most this far in sorting a star. Large stars come late and have even weights.
SORTED = 12
NONE = np.uint32(2**32 - 1)


class Factor(NamedTuple):
    """Slots for graphs of N nodes and up to E edges, and for their factors."""

    ends: np.ndarray  # (slots, E, 2); then a later end, by its rank, and the next edge of the earlier one
    weights: np.ndarray  # (slots, E)
    ground: np.ndarray  # (slots, N): on the diagonal; then scratch
    ranks: np.ndarray  # (slots, N): when each node is eliminated. From here on nodes go by their ranks
    pivots: np.ndarray  # (slots, N)
    counts: np.ndarray  # (slots,): of the entries in the next two
    entries: np.ndarray  # (slots, ROOM · E, 2): a node, and a later neighbour
    shares: np.ndarray  # (slots, ROOM · E)
    scratch: np.ndarray  # (slots, 3, N + 3 · DEGREES)


def empty_factor(slots: int, nodes: int, edges: int) -> Factor:
    return Factor(
        np.empty((slots, edges, 2), np.uint32),
        np.empty((slots, edges)),
        np.empty((slots, nodes)),
        np.empty((slots, nodes), np.uint32),
        np.empty((slots, nodes)),
        np.empty(slots, np.int64),
        np.empty((slots, ROOM * edges, 2), np.uint32),
        np.empty((slots, ROOM * edges)),
        np.empty((slots, 3, nodes + 3 * DEGREES), np.uint32),
    )


def factored(ends: Tensor, weights: Tensor, ground: Tensor) -> Callable[[Tensor], Tensor]:
    """`Backend.factored`, computed on the CPU."""
    factor = empty_factor(len(ground), ground.shape[1], weights.shape[1])
    for array, tensor in zip(factor, (ends, weights, ground), strict=False):
        array[:] = tensor.numpy(force=True)
    kernel(_factorise_all)(factor)

    def solve(right: Tensor) -> Tensor:
        values = np.array(right.numpy(force=True), order="C")
        kernel(_substitute_all)(factor, values)
        return torch.from_numpy(values).to(right.device)

    return solve


def _factorise_all(factor: Factor) -> None:
    for slot in range(len(factor.ends)):
        factorise(factor, slot, factor.ends.shape[1])


def _substitute_all(factor: Factor, values: np.ndarray) -> None:
    for slot in range(len(values)):
        substitute(factor, slot, values[slot], values[slot])


@built_with(forceinline=False)
def factorise(factor: Factor, slot: int, edges: int) -> None:
    """Of the first `edges` in a slot. Each is listed under its earlier end."""
    ends, weights, ranks, pivots = (
        factor.ends[slot][:edges],
        factor.weights[slot],
        factor.ranks[slot],
        factor.pivots[slot],
    )
    entries, shares = factor.entries[slot], factor.shares[slot]
    first, edge_to, star = factor.scratch[slot, 0], factor.scratch[slot, 1], factor.scratch[slot, 2]
    _rank(ends, ranks, first, edge_to, star)
    for node in range(len(ranks)):
        pivots[ranks[node]], first[node], edge_to[node] = factor.ground[slot, node], NONE, NONE
    for edge in range(edges):
        _list(ends, first, edge, ranks[ends[edge, 0]], ranks[ends[edge, 1]])
    place, draw, tails = np.uint64(0), 0.0, factor.ground[slot]
    for node in range(len(ranks)):
        count = _gather_star(ends, weights, first[node], star, edge_to)
        ground, remaining = pivots[node], 0.0
        for k in range(count - 1, -1, -1):
            tails[k] = remaining = remaining + weights[star[k]]
        pivots[node] += remaining
        fits = np.int64(place) + count <= len(shares)
        for k in range(count):
            edge = star[k]
            neighbour, share = ends[edge, 0], weights[edge] / pivots[node]
            if not fits:
                pivots[neighbour] += weights[edge]
                continue
            entries[place, 0], entries[place, 1], shares[place] = node, neighbour, share
            place += np.uint64(1)
            pivots[neighbour] += share * ground
            if k + 1 < count:  # join it to one of the heavier neighbours, drawn by weight
                draw += GOLDEN - (draw + GOLDEN >= 1)
                remaining, other = tails[k + 1], _drawn(tails, k + 1, count, draw)
                weights[edge] = share * remaining
                _list(ends, first, edge, neighbour, ends[star[other], 0])
    factor.counts[slot] = place


def _drawn(tails: np.ndarray, first: int, count: int, draw: float) -> int:
    """The last place whose tail of weights is at least `draw` times that of the `first`, by bisection."""
    level, length = draw * tails[first], count - first
    while length > 1:
        half = length >> 1
        first, length = first + half * (tails[np.uint64(first + half)] >= level), length - half
    return first


def _rank(ends: np.ndarray, ranks: np.ndarray, places: np.ndarray, regions: np.ndarray, keys: np.ndarray) -> None:
    """Region by region, and in each those with the fewest edges first, by a counting sort.

    Columns come after the rows and in spatial order, so a row goes to the region of its last column.
    """
    borders = (len(ranks) >> REGION_BITS) + 1
    for node in range(len(ranks)):
        ranks[node], regions[node], keys[node] = 0, node >> REGION_BITS, node >> REGION_BITS
    for edge in range(len(ends)):
        row, column = min(ends[edge, 0], ends[edge, 1]), max(ends[edge, 0], ends[edge, 1])
        ranks[row], ranks[column] = ranks[row] + 1, ranks[column] + 1
        keys[row] = regions[row] = max(regions[row], regions[column])
    for edge in range(len(ends)):
        if regions[ends[edge, 0]] != regions[ends[edge, 1]]:
            keys[min(ends[edge, 0], ends[edge, 1])] = borders
    for key in range((borders + 1) * DEGREES + 1):
        places[key] = 0
    for node in range(len(ranks)):
        keys[node] = keys[node] * DEGREES + min(ranks[node], DEGREES - 1)
        places[keys[node] + 1] += 1
    for key in range((borders + 1) * DEGREES):
        places[key + 1] += places[key]
    for node in range(len(ranks)):
        ranks[node] = places[keys[node]]
        places[keys[node]] += 1


def _list(ends: np.ndarray, first: np.ndarray, edge: int, one: int, other: int) -> None:
    ends[edge, 0], ends[edge, 1] = max(one, other), first[min(one, other)]
    first[min(one, other)] = edge


def _gather_star(ends: np.ndarray, weights: np.ndarray, edge: int, star: np.ndarray, edge_to: np.ndarray) -> int:
    """Put the list that begins with `edge` in `star`, lightest first, merging parallel ones. Returns its length."""
    count = 0
    while edge != NONE:
        if edge_to[ends[edge, 0]] != NONE:
            weights[edge_to[ends[edge, 0]]] += weights[edge]
        elif weights[edge] > 0:
            star[count] = edge_to[ends[edge, 0]] = edge
            count += 1
        edge = ends[edge, 1]
    for k in range(count):
        edge, place = star[k], k
        edge_to[ends[edge, 0]] = NONE
        while place > max(k - SORTED, 0) and weights[star[place - 1]] > weights[edge]:
            star[place], place = star[place - 1], place - 1
        star[place] = edge
    return count


def substitute(factor: Factor, slot: int, right: np.ndarray, result: np.ndarray) -> None:
    """Solve for a right-hand side that is zero on all but the last nodes, and give the solution on those."""
    entries, shares = factor.entries[slot], factor.shares[slot][: factor.counts[slot]]
    values, pivots, ranks = factor.ground[slot], factor.pivots[slot], factor.ranks[slot][-len(right) :]
    for node in range(len(values)):
        values[node] = 0.0
    for k in range(len(right)):
        values[ranks[k]] = right[k]
    # Entry by entry: a loop over each node's few would end where the processor cannot foresee.
    for k in range(len(shares)):
        values[entries[k, 1]] += shares[k] * values[entries[k, 0]]
    for node in range(len(values)):
        values[node] = values[node] / pivots[node] if pivots[node] > 0 else 0.0
    for turn in range(len(shares)):
        last = np.uint64(len(shares) - 1 - turn)
        values[entries[last, 0]] += shares[last] * values[entries[last, 1]]
    for k in range(len(right)):
        result[k] = values[ranks[k]]
