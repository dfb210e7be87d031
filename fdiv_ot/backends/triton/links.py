"""The links of a careful step: finding each node's, and their part in a Hessian product.

They only look ahead. Those drawn at random serve a factor, which no kernel here builds.
"""

import triton.language as tl

from ...core.links import inactive_slope, link_distance, link_headroom, link_slopes
from ...core.tuning import SECANT_LINKS
from ...formulas import Values, maximum, minimum, where
from .compiler import apart
from .job import (
    ADDED,
    AXES,
    DEMAND,
    EPSILON,
    EXTRA_SLOPE,
    INFINITY,
    MIN_EXPONENT,
    OFFER,
    ORIGIN,
    PARTNER,
    POTENTIAL,
    QUADRATIC,
    RECEIVED,
    ROOM,
    SENT,
    TILE,
    WEIGHT,
    At,
    Nodes,
    add,
    fact,
    get,
    phi,
    read,
    weight_of,
    write,
)
from .pairs import Scale, Tile, chunk, costs, count_visits, densities, listed, pairs_of, scale_of, tops, whole_side

LEAST_SQUARE = 1e-37  # it is divided by


@apart
def find_links(at: At, number: Values, real: Values) -> None:
    """For a tile of either side."""
    tile = listed(at, number, at.row_tiles + number) if AXES > 0 else whole_side(at, number)
    peak, best_profit, best = tops(at, tile, real)
    a, epsilon, best_weight = weight_of(at, tile.own), get(at, EPSILON), read(at, WEIGHT, best)
    level = (best_profit + read(at, POTENTIAL, tile.own)) / epsilon - fact(at, ORIGIN)
    z = where(a > 0, minimum(level, phi.exponent(1 / minimum(a, best_weight))), -INFINITY)  # or it might pass a pole
    light = inactive_slope(1 / maximum(a, best_weight)).to(real)
    keys, places = _nearest(at, tile, scale_of(at, peak, z, real), best, light, real)
    expected, demand = tl.full((), 1, tl.float64), read(at, DEMAND, tile.own)
    for k in range(SECANT_LINKS):
        key = tl.min(keys, 1, keep_dims=True)
        partner = Nodes(tl.max(tl.where(keys == key, places, 0), 1, keep_dims=True), (key < INFINITY) & (a > 0))
        keys = tl.where(places == partner.index, INFINITY, keys)
        weight, partner_demand = read(at, WEIGHT, partner), read(at, DEMAND, partner)
        t = (
            minimum(read(at, OFFER, partner) - costs(at, tile.own.index, partner.index) - best_profit, 0.0) / epsilon
            + z
        )
        extra_slope = link_slopes(t, fact(at, MIN_EXPONENT), expected * demand * partner_demand / maximum(a, weight))[1]
        extra_slope, expected = where(partner.inside, extra_slope, 0.0), 0.5 * expected
        write(at, PARTNER + k, tile.own, partner.index)
        write(at, EXTRA_SLOPE + k, tile.own, extra_slope)
        write(
            at, ROOM + k, tile.own, where(partner.inside, link_headroom(t, a, weight, demand, partner_demand), INFINITY)
        )
        add(at, ADDED, tile.own, extra_slope * weight)
        add(at, ADDED, partner, extra_slope * a)
    count_visits(at, tile, 2, real)


def _nearest(at: At, tile: Tile, scale: Scale, best: Nodes, light: Values, real: Values) -> tuple[Values, Values]:
    """The least remote light pair at each place of a chunk: its remoteness, and its node."""
    keys, places = tl.full((TILE, chunk(real)), INFINITY, real), tl.zeros((TILE, chunk(real)), tl.int32) + best.index
    for first in range(0, tile.count, chunk(real)):
        pairs = pairs_of(at, tile, first, real)
        t, _, w = densities(pairs, scale)
        square = _squares(at, best, pairs.others, real) if QUADRATIC & (AXES > 0) else 1.0
        key = where(w < light, link_distance(scale.z - t, square), INFINITY)
        keys, places = minimum(key, keys), tl.where(key < keys, pairs.others.index, places)
    return keys, places


def _squares(at: At, one: Nodes, other: Nodes, real: Values) -> Values:
    points = at.rough if real == tl.float32 else at.points
    squares = tl.full((TILE, chunk(real)), LEAST_SQUARE if real == tl.float32 else 0.0, real)
    for axis in range(at.d):
        step = tl.load(points + one.index * at.d + axis) - tl.load(points + other.index * at.d + axis)
        squares += step * step
    return squares


def partner_of(at: At, nodes: Nodes, k: Values) -> Nodes:
    return Nodes(read(at, PARTNER + k, nodes).to(tl.int32), nodes.inside)


def fetch(at: At, nodes: Nodes) -> Values:
    """What their links bring them of what the other side has sent."""
    total = read(at, EXTRA_SLOPE, nodes) * read(at, SENT, partner_of(at, nodes, 0))
    for k in range(1, SECANT_LINKS):
        total += read(at, EXTRA_SLOPE + k, nodes) * read(at, SENT, partner_of(at, nodes, k))
    return total


def send(at: At, nodes: Nodes, values: Values) -> None:
    for k in range(SECANT_LINKS):
        add(at, RECEIVED, partner_of(at, nodes, k), read(at, EXTRA_SLOPE + k, nodes) * values)
