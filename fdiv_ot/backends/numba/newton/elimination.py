"""An approximate Cholesky factor of a graph Laplacian plus a diagonal shift, after Kyng and Sachdeva.

Eliminating a node replaces its *star* of edges by a clique on its neighbours. Here a sampled tree with the same
expected weights takes the place of that clique, so the graph never grows. Nothing is subtracted, so the weights may
span any range.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....core.links import GOLDEN
from ..compiler import built_with, kernel
from ..runtime.arrays import allocate
from ..tuning import FACTOR_ENTRIES_PER_EDGE, MAX_SORT_DISTANCE, REGION_BITS, SORTED_DEGREES

NONE = np.uint32(2**32 - 1)


class Factor(NamedTuple):
    """Space for several graphs of N nodes and up to E edges, and for their factors L diag(pivots) Lᵀ.

    `factorise` overwrites the first three fields. It renumbers the nodes by their `positions`, and keeps the edges of
    each in a linked list: `ends` then holds an edge's later end, and the next edge of its earlier end.
    """

    ends: np.ndarray  # (graphs, E, 2)
    weights: np.ndarray  # (graphs, E)
    shift: np.ndarray  # (graphs, N): what is added to the Laplacian's diagonal
    positions: np.ndarray  # (graphs, N): each node's position in the order of elimination
    pivots: np.ndarray  # (graphs, N)
    counts: np.ndarray  # (graphs,): the number of entries in the next two
    entries: np.ndarray  # (graphs, capacity, 2): a node, and a later neighbour
    multipliers: np.ndarray  # (graphs, capacity): the negated entries of L
    scratch: np.ndarray  # (graphs, 3, N + 3 · SORTED_DEGREES)


def empty_factor(arena: Any, graphs: int, nodes: int, edges: int) -> Factor:
    capacity = FACTOR_ENTRIES_PER_EDGE * edges
    return Factor(
        ends=allocate(arena, (graphs, edges, 2), np.uint32),
        weights=allocate(arena, (graphs, edges), np.float64),
        shift=allocate(arena, (graphs, nodes), np.float64),
        positions=allocate(arena, (graphs, nodes), np.uint32),
        pivots=allocate(arena, (graphs, nodes), np.float64),
        counts=allocate(arena, (graphs,), np.int64),
        entries=allocate(arena, (graphs, capacity, 2), np.uint32),
        multipliers=allocate(arena, (graphs, capacity), np.float64),
        scratch=allocate(arena, (graphs, 3, nodes + 3 * SORTED_DEGREES), np.uint32),
    )


def factored(ends: Tensor, weights: Tensor, shift: Tensor) -> Callable[[Tensor], Tensor]:
    """Factor B graphs on the CPU, and return a function that solves with them for a right-hand side (B, N).

    The edges have `ends` (B, E, 2) and `weights` (B, E), and `shift` (B, N) is added to the Laplacian's diagonal.
    """
    factor = empty_factor(None, len(shift), shift.shape[1], weights.shape[1])
    for array, tensor in (factor.ends, ends), (factor.weights, weights), (factor.shift, shift):
        array[:] = tensor.numpy(force=True)
    kernel(_factorise_all)(factor)

    def solve(right: Tensor) -> Tensor:
        values = np.array(right.numpy(force=True), order="C")
        kernel(_substitute_all)(factor, values)
        return torch.from_numpy(values).to(right.device)

    return solve


def _factorise_all(factor: Factor) -> None:
    for graph in range(len(factor.ends)):
        factorise(factor, graph, factor.ends.shape[1], factor.shift.shape[1])


def _substitute_all(factor: Factor, values: np.ndarray) -> None:
    for graph in range(len(values)):
        substitute(factor, graph, values[graph], values[graph])


@built_with(forceinline=False)
def factorise(factor: Factor, graph: int, edges: int, max_star: int) -> None:
    """Compute L diag(pivots) Lᵀ ≈ Laplacian + diag(shift), for the first `edges` edges of one graph.

    A node with more than `max_star` neighbours only adds its edges to the diagonal.
    """
    ends, weights = factor.ends[graph][:edges], factor.weights[graph]
    positions, pivots = factor.positions[graph], factor.pivots[graph]
    entries, multipliers = factor.entries[graph], factor.multipliers[graph]
    first, edge_to, star = factor.scratch[graph, 0], factor.scratch[graph, 1], factor.scratch[graph, 2]
    _order_nodes(ends, positions, first, edge_to, star)
    for node in range(len(positions)):
        pivots[positions[node]], first[node], edge_to[node] = factor.shift[graph, node], NONE, NONE
    for edge in range(edges):
        _insert_edge(ends, first, edge, positions[ends[edge, 0]], positions[ends[edge, 1]])
    place, draw, suffix_sums = np.uint64(0), 0.0, factor.shift[graph]
    for node in range(len(positions)):
        count = _gather_star(ends, weights, first[node], star, edge_to)
        shift, remaining = pivots[node], 0.0
        for k in range(count - 1, -1, -1):
            suffix_sums[k] = remaining = remaining + weights[star[k]]
        pivots[node] += remaining
        fits = count <= max_star and np.int64(place) + count <= len(multipliers)
        for k in range(count):
            edge = star[k]
            neighbour, multiplier = ends[edge, 0], weights[edge] / pivots[node]
            if not fits:  # the star is too large or the factor is full, so the edge only adds to the diagonal
                pivots[neighbour] += weights[edge]
                continue
            entries[place, 0], entries[place, 1], multipliers[place] = node, neighbour, multiplier
            place += np.uint64(1)
            pivots[neighbour] += multiplier * shift
            if k + 1 < count:  # join it to one of the heavier neighbours, drawn by weight
                draw += GOLDEN - (draw + GOLDEN >= 1)
                remaining, other = suffix_sums[k + 1], _draw_neighbour(suffix_sums, k + 1, count, draw)
                weights[edge] = multiplier * remaining
                _insert_edge(ends, first, edge, neighbour, ends[star[other], 0])
    factor.counts[graph] = place


def _draw_neighbour(suffix_sums: np.ndarray, first: int, count: int, draw: float) -> int:
    """Return the last place whose suffix sum is at least `draw` times that at `first`, by bisection."""
    threshold, length = draw * suffix_sums[first], count - first
    while length > 1:
        half = length >> 1
        first, length = first + half * (suffix_sums[np.uint64(first + half)] >= threshold), length - half
    return first


def _order_nodes(
    ends: np.ndarray, positions: np.ndarray, places: np.ndarray, regions: np.ndarray, keys: np.ndarray
) -> None:
    """Fill in the order of elimination: region by region, and in each the nodes of least degree first.

    The columns come after the rows and are in spatial order, so a row joins the region of its last column. Rows with
    edges into several regions go last. The other three arrays are scratch for the counting sort.
    """
    borders = (len(positions) >> REGION_BITS) + 1
    for node in range(len(positions)):
        positions[node], regions[node], keys[node] = 0, node >> REGION_BITS, node >> REGION_BITS
    for edge in range(len(ends)):
        row, column = min(ends[edge, 0], ends[edge, 1]), max(ends[edge, 0], ends[edge, 1])
        positions[row], positions[column] = positions[row] + 1, positions[column] + 1
        keys[row] = regions[row] = max(regions[row], regions[column])
    for edge in range(len(ends)):
        if regions[ends[edge, 0]] != regions[ends[edge, 1]]:
            keys[min(ends[edge, 0], ends[edge, 1])] = borders
    for key in range((borders + 1) * SORTED_DEGREES + 1):
        places[key] = 0
    for node in range(len(positions)):
        keys[node] = keys[node] * SORTED_DEGREES + min(positions[node], SORTED_DEGREES - 1)
        places[keys[node] + 1] += 1
    for key in range((borders + 1) * SORTED_DEGREES):
        places[key + 1] += places[key]
    for node in range(len(positions)):
        positions[node] = places[keys[node]]
        places[keys[node]] += 1


def _insert_edge(ends: np.ndarray, first: np.ndarray, edge: int, one: int, other: int) -> None:
    """Put an edge between two nodes at the head of the earlier one's linked list."""
    ends[edge, 0], ends[edge, 1] = max(one, other), first[min(one, other)]
    first[min(one, other)] = edge


def _gather_star(ends: np.ndarray, weights: np.ndarray, edge: int, star: np.ndarray, edge_to: np.ndarray) -> int:
    """Copy the linked list that begins with `edge` to `star`, about lightest first, and return its length.

    Parallel edges are merged. `edge_to` is scratch, and is NONE everywhere before and after.
    """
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
        while place > max(k - MAX_SORT_DISTANCE, 0) and weights[star[place - 1]] > weights[edge]:
            star[place], place = star[place - 1], place - 1
        star[place] = edge
    return count


def substitute(factor: Factor, graph: int, right: np.ndarray, result: np.ndarray) -> None:
    """Solve L diag(pivots) Lᵀ x = (0, right) by forward and back substitution.

    `right` belongs to the graph's last nodes, and `result` takes x on the same nodes.
    """
    entries, multipliers = factor.entries[graph], factor.multipliers[graph][: factor.counts[graph]]
    values, pivots, positions = factor.shift[graph], factor.pivots[graph], factor.positions[graph][-len(right) :]
    for node in range(len(values)):
        values[node] = 0.0
    for k in range(len(right)):
        values[positions[k]] = right[k]
    # One flat loop over the entries avoids the mispredicted branches of a short loop for each node.
    for k in range(len(multipliers)):
        values[entries[k, 1]] += multipliers[k] * values[entries[k, 0]]
    for node in range(len(values)):
        values[node] = values[node] / pivots[node] if pivots[node] > 0 else 0.0
    for turn in range(len(multipliers)):
        last = np.uint64(len(multipliers) - 1 - turn)
        values[entries[last, 0]] += multipliers[last] * values[entries[last, 1]]
    for k in range(len(right)):
        result[k] = values[positions[k]]
