"""An approximate Cholesky factor of a grounded graph Laplacian, after Kyng and Sachdeva.

Eliminating a node joins all its neighbours. Here a sampled tree with the same expected weights stands in
for that clique, so the graph never grows. Nothing is subtracted, so weights may span any range.
"""

import numpy as np
import torch
from torch import Tensor

from .compiler import kernel

# Room in the factor, per edge of the graph. Nodes past it are not eliminated, which costs only speed.
ROOM = 8
# Multiples of this, modulo 1, serve as random numbers. Every solve is then repeatable.
GOLDEN = 0.6180339887498949


class Factor:
    """Of B graphs on N nodes each: edges `ends` (E, 2) with `weights`, and `ground` (B, N) on the diagonal."""

    def __init__(self, ends: Tensor, weights: Tensor, ground: Tensor) -> None:
        edges, nodes = len(weights), ground.numel()
        joined = np.array(ends.numpy(force=True), order="C")
        draws = np.tile(np.arange(ground.shape[1]) * GOLDEN % 1, len(ground))
        self._order = np.argsort(np.bincount(joined.ravel(), minlength=nodes) + draws)  # fewest neighbours first
        rank = np.empty_like(self._order)
        rank[self._order] = np.arange(nodes)
        self._pivots = ground.numpy(force=True).ravel()[self._order]
        self._factor = np.zeros(nodes + 1, np.int64), np.empty(ROOM * edges, np.int64), np.empty(ROOM * edges)
        graph = rank[joined], weights.numpy(force=True).copy(), np.full(nodes, -1), np.empty(edges, np.int64)
        kernel(_factorise)(graph, self._pivots, self._factor, draws[self._order], np.full((2, nodes), -1))

    def solve(self, right: Tensor) -> Tensor:
        values = right.numpy(force=True).ravel()[self._order]
        kernel(_substitute)(self._pivots, self._factor, values)
        result = np.empty_like(values)
        result[self._order] = values
        return torch.from_numpy(result.reshape(right.shape)).to(right.device)


Arrays = tuple[np.ndarray, ...]


def _factorise(graph: Arrays, pivots: np.ndarray, factor: Arrays, draws: np.ndarray, scratch: np.ndarray) -> None:
    """Eliminate the nodes in order. Each edge is listed under its earlier end."""
    ends, weights, _, _ = graph
    starts, neighbours, shares = factor
    for edge in range(len(weights)):
        _link(graph, edge, ends[edge, 0], ends[edge, 1])
    for node in range(len(pivots)):
        star = scratch[0][: _gather_star(graph, node, scratch[0], scratch[1])]
        ground, remaining = pivots[node], 0.0
        for edge in star:
            remaining += weights[edge]
        pivots[node] += remaining
        fits = starts[node] + len(star) <= len(shares)
        starts[node + 1] = starts[node] + fits * len(star)
        for k in range(len(star)):
            edge = star[k]
            neighbour, share = ends[edge, 1], weights[edge] / pivots[node]
            if not fits:
                pivots[neighbour] += weights[edge]
                continue
            neighbours[starts[node] + k], shares[starts[node] + k] = neighbour, share
            pivots[neighbour] += share * ground
            if k + 1 < len(star):  # join it to one of the heavier neighbours, drawn by weight
                remaining -= weights[edge]
                other, draw = len(star) - 1, remaining * ((draws[node] * 997 + k * GOLDEN) % 1)
                while other > k + 1 and draw > weights[star[other]]:
                    other, draw = other - 1, draw - weights[star[other]]
                weights[edge] = share * remaining
                _link(graph, edge, neighbour, ends[star[other], 1])


def _link(graph: Arrays, edge: int, one: int, other: int) -> None:
    ends, _, first, following = graph
    ends[edge, 0], ends[edge, 1] = min(one, other), max(one, other)
    following[edge], first[ends[edge, 0]] = first[ends[edge, 0]], edge


def _gather_star(graph: Arrays, node: int, star: np.ndarray, edge_to: np.ndarray) -> int:
    """List a node's edges in `star`, lightest first, merging parallel ones. Returns their number."""
    ends, weights, first, following = graph
    count, edge = 0, first[node]
    while edge >= 0:
        if edge_to[ends[edge, 1]] >= 0:
            weights[edge_to[ends[edge, 1]]] += weights[edge]
        elif weights[edge] > 0:
            star[count] = edge_to[ends[edge, 1]] = edge
            count += 1
        edge = following[edge]
    for k in range(count):
        edge, place = star[k], k
        edge_to[ends[edge, 1]] = -1
        while place > 0 and weights[star[place - 1]] > weights[edge]:
            star[place], place = star[place - 1], place - 1
        star[place] = edge
    return count


def _substitute(pivots: np.ndarray, factor: Arrays, values: np.ndarray) -> None:
    starts, neighbours, shares = factor
    for node in range(len(values)):
        for k in range(starts[node], starts[node + 1]):
            values[neighbours[k]] += shares[k] * values[node]
    for node in range(len(values) - 1, -1, -1):
        value = values[node] / pivots[node] if pivots[node] > 0 else 0.0
        for k in range(starts[node], starts[node + 1]):
            value += shares[k] * values[neighbours[k]]
        values[node] = value
