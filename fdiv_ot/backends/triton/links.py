"""The links of a careful step: finding each node's, and their part in a Hessian product.

They only look ahead. Those drawn at random serve a factor, which no kernel here builds.
"""

import triton.language as tl

from ...core.newton import AHEAD, light_slope, link_room, link_slopes, remoteness
from ...formulas import Values, maximum, minimum, where
from .compiler import apart
from .job import (
    ADDED,
    AXES,
    EPSILON,
    FLOOR,
    INFINITY,
    OFFER,
    ORIGIN,
    PARTNER,
    POTENTIAL,
    QUADRATIC,
    RECEIVED,
    ROOM,
    SENT,
    STEEPER,
    TILE,
    URGE,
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
    peak, top, best = tops(at, tile, real)
    a, epsilon, top_weight = weight_of(at, tile.own), get(at, EPSILON), read(at, WEIGHT, best)
    level = (top + read(at, POTENTIAL, tile.own)) / epsilon - fact(at, ORIGIN)
    z = where(a > 0, minimum(level, phi.exponent(1 / minimum(a, top_weight))), -INFINITY)  # or it might pass a pole
    light = light_slope(1 / maximum(a, top_weight)).to(real)
    keys, places = _nearest(at, tile, scale_of(at, peak, z, real), best, light, real)
    expected, urge = tl.full((), 1, tl.float64), read(at, URGE, tile.own)
    for k in range(AHEAD):
        key = tl.min(keys, 1, keep_dims=True)
        partner = Nodes(tl.max(tl.where(keys == key, places, 0), 1, keep_dims=True), (key < INFINITY) & (a > 0))
        keys = tl.where(places == partner.index, INFINITY, keys)
        weight, partner_urge = read(at, WEIGHT, partner), read(at, URGE, partner)
        t = minimum(read(at, OFFER, partner) - costs(at, tile.own.index, partner.index) - top, 0.0) / epsilon + z
        steeper = link_slopes(t, fact(at, FLOOR), expected * urge * partner_urge / maximum(a, weight))[1]
        steeper, expected = where(partner.inside, steeper, 0.0), 0.5 * expected
        write(at, PARTNER + k, tile.own, partner.index)
        write(at, STEEPER + k, tile.own, steeper)
        write(at, ROOM + k, tile.own, where(partner.inside, link_room(t, a, weight, urge, partner_urge), INFINITY))
        add(at, ADDED, tile.own, steeper * weight)
        add(at, ADDED, partner, steeper * a)
    count_visits(at, tile, 2, real)


def _nearest(at: At, tile: Tile, scale: Scale, best: Nodes, light: Values, real: Values) -> tuple[Values, Values]:
    """The least remote light pair at each place of a chunk: its remoteness, and its node."""
    keys, places = tl.full((TILE, chunk(real)), INFINITY, real), tl.zeros((TILE, chunk(real)), tl.int32) + best.index
    for first in range(0, tile.count, chunk(real)):
        pairs = pairs_of(at, tile, first, real)
        t, _, w = densities(pairs, scale)
        square = _squares(at, best, pairs.others, real) if QUADRATIC & (AXES > 0) else 1.0
        key = where(w < light, remoteness(scale.z - t, square), INFINITY)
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
    total = read(at, STEEPER, nodes) * read(at, SENT, partner_of(at, nodes, 0))
    for k in range(1, AHEAD):
        total += read(at, STEEPER + k, nodes) * read(at, SENT, partner_of(at, nodes, k))
    return total


def send(at: At, nodes: Nodes, values: Values) -> None:
    for k in range(AHEAD):
        add(at, RECEIVED, partner_of(at, nodes, k), read(at, STEEPER + k, nodes) * values)
