"""The graph that preconditions a secant step: its links, less those that would only make the factor slower."""

import numpy as np

from ....core.links import LINKS
from ....core.tuning import SECANT_LINKS
from ..passes.links import LinkArrays
from ..tuning import WEAK_LINK
from .elimination import Factor


def list_edges(rows: LinkArrays, columns: LinkArrays, item: int, factor: Factor, graph: int) -> int:
    """Write the edges of an item's links to one graph of `factor`, and return their number.

    The rows are the first nodes, and the columns follow. A point with many active pairs drops a weak secant link to a
    point that sampled links already connect it to, which a union-find forest tells.
    """
    ends, weights, parents, edges = factor.ends[graph], factor.weights[graph], factor.positions[graph], 0
    for node in range(len(parents)):
        parents[node] = node
    for turn in range(4):  # the sampled links of both sides, and then their secant links
        links, is_secant = columns if turn & 1 else rows, turn >= 2
        partners, link_weights = links.partners[item], links.weights[item]
        own, other = (rows.demand.shape[1], 0) if turn & 1 else (0, rows.demand.shape[1])
        for point in range(partners.shape[1]):
            # A point whose successive samples differ has many active pairs.
            second = partners[SECANT_LINKS + 1, point]
            has_many = partners[SECANT_LINKS, point] != second != partners[SECANT_LINKS + 2, point]
            weak_below = WEAK_LINK * link_weights[SECANT_LINKS, point] if is_secant and has_many else 0.0
            for k in range(0 if is_secant else SECANT_LINKS, SECANT_LINKS if is_secant else LINKS):
                node, partner = own + point, other + partners[k, point]
                if not link_weights[k, point] > 0:
                    continue
                if k > SECANT_LINKS and partners[k, point] == partners[k - 1, point]:  # the same pair, drawn again
                    weights[edges - 1] += link_weights[k, point]
                    continue
                if not is_secant:
                    parents[_root(parents, node)] = _root(parents, partner)
                elif link_weights[k, point] < weak_below and _root(parents, node) == _root(parents, partner):
                    continue
                ends[edges, 0], ends[edges, 1], weights[edges] = node, partner, link_weights[k, point]
                edges += 1
    return edges


def _root(parents: np.ndarray, start: int) -> np.uint32:
    """Return the root of a node in a union-find forest, and halve the path to it."""
    node = np.uint32(start)
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node
