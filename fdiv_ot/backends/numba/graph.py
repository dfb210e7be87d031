"""The edges that a careful step factors: its links, less those that would only make that slower."""

import numpy as np

from ...core.links import LINKS
from ...core.tuning import SECANT_LINKS
from .elimination import Factor
from .links import Links

# A link is light below this many times the weight of its point's drawn ones.
LIGHT = 3.0


def list_edges(rows: Links, columns: Links, item: int, factor: Factor, slot: int) -> int:
    """Fill in a slot, with the rows as its first nodes, and count the edges.

    A point with many heavy pairs needs no light link to a point that heavy pairs already join it to.
    """
    ends, weights, parents, edges = factor.ends[slot], factor.weights[slot], factor.ranks[slot], 0
    for node in range(len(parents)):
        parents[node] = node
    for turn in range(4):  # the drawn links of both sides, and then those that look ahead
        links, ahead = columns if turn & 1 else rows, turn >= 2
        partners, slopes = links.partners[item], links.weights[item]
        own, other = (rows.demand.shape[1], 0) if turn & 1 else (0, rows.demand.shape[1])
        for point in range(partners.shape[1]):
            many = (
                partners[SECANT_LINKS, point] != partners[SECANT_LINKS + 1, point] != partners[SECANT_LINKS + 2, point]
            )
            light = LIGHT * slopes[SECANT_LINKS, point] if ahead and many else 0.0
            for k in range(0 if ahead else SECANT_LINKS, SECANT_LINKS if ahead else LINKS):
                node, partner = own + point, other + partners[k, point]
                if not slopes[k, point] > 0:
                    continue
                if k > SECANT_LINKS and partners[k, point] == partners[k - 1, point]:
                    weights[edges - 1] += slopes[k, point]
                    continue
                if not ahead:
                    parents[_root(parents, node)] = _root(parents, partner)
                elif slopes[k, point] < light and _root(parents, node) == _root(parents, partner):
                    continue
                ends[edges, 0], ends[edges, 1], weights[edges] = node, partner, slopes[k, point]
                edges += 1
    return edges


def _root(parents: np.ndarray, start: int) -> np.uint32:
    """Of a union-find forest, halving the path."""
    node = np.uint32(start)
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node
