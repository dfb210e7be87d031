"""The heights g_j - C_ij of a tile's rows against its list: exactly, or roughly in float32.

Rough heights are taken in the list's *frame*, a row c and a column r nearby. Up to a constant in each row, a
quadratic cost gives g_j - C_cj + <x_i - x_c, y_j - y_r>. The first two terms are the column's *base*, formed once in
float64. Both it and the product are small, so float32 resolves them at any number of points.
"""

from typing import NamedTuple

import triton.language as tl

from ...core.root_finding import NO_PROFIT
from ...formulas import Values, maximum, where
from .compiler import while_compiling
from .job import (
    AXES,
    CENTRE,
    CHUNK,
    COLUMN_STRIDE,
    COUNT,
    EPSILON,
    EXACT_PAIRS,
    INFINITY,
    LIST_SIZE,
    MATRIX,
    MIN_EXPONENT,
    OFFER,
    PEAK,
    QUADRATIC,
    REFERENCE,
    ROUGH_PAIRS,
    ROW_STRIDE,
    SQUARE,
    START,
    TILE,
    WEIGHT,
    At,
    Nodes,
    Z,
    count_up,
    cut,
    fact,
    get,
    metric,
    nodes_of,
    phi,
    read,
)

DEPTH = 32  # coordinates to a `tl.dot`


class Tile(NamedTuple):
    own: Nodes  # (TILE, 1)
    start: Values  # of its list
    count: Values
    centre: Values
    reference: Values


class Pairs(NamedTuple):
    """A chunk of a list's members against the tile."""

    others: Nodes  # (1, CHUNK)
    weight: Values  # theirs
    profit: Values  # (TILE, CHUNK); -inf past the list's end
    cost: Values  # if rough, up to a constant in each row


@while_compiling
def chunk(real: Values) -> int:
    """Numbers in float64 take twice the registers."""
    return CHUNK if real == tl.float32 else CHUNK // 2


def own_nodes(at: At, number: Values) -> Nodes:
    first, end = cut(at, number, TILE)
    return nodes_of(first + tl.arange(0, TILE)[:, None], end)


def whole_side(at: At, number: Values) -> Tile:
    """A tile with all of the other side as its list."""
    is_row, origin = number < at.row_tiles, tl.full((), -1, tl.int32)
    return Tile(own_nodes(at, number), tl.where(is_row, at.n, 0), tl.where(is_row, at.m, at.n), origin, origin)


def listed(at: At, number: Values, slot: Values) -> Tile:
    entry = at.lists + slot * LIST_SIZE
    frame = tl.load(entry + CENTRE), tl.load(entry + REFERENCE)
    return Tile(own_nodes(at, number), tl.load(entry + START), tl.load(entry + COUNT), frame[0], frame[1])


def own_start(at: At, slot: Values) -> Values:
    return at.n + at.m + slot * at.room


def keep_list(at: At, slot: Values, tile: Tile) -> None:
    tl.debug_barrier()
    for k in tl.static_range(4):
        tl.store(at.lists + slot * LIST_SIZE + k, tile[k + 1])


def count_visits(at: At, tile: Tile, sweeps: Values, real: Values) -> None:
    """In whole squares of pairs."""
    visits = ((tile.count + TILE - 1) // TILE).to(tl.float64) * (TILE * TILE) * sweeps
    count_up(at, ROUGH_PAIRS if real == tl.float32 else EXACT_PAIRS, visits)


def costs(at: At, one: Values, other: Values) -> Values:
    """Between nodes of different sides, in float64."""
    if MATRIX:
        row, column = tl.minimum(one, other), tl.maximum(one, other) - at.n
        cost = tl.load(
            at.points + row * fact(at, ROW_STRIDE).to(tl.int64) + column * fact(at, COLUMN_STRIDE).to(tl.int64)
        )
    else:
        here, there = at.points + one.to(tl.int64) * at.d, at.points + other.to(tl.int64) * at.d
        terms = metric.term(tl.load(here) - tl.load(there))
        for axis in range(1, at.d):
            terms += metric.term(tl.load(here + axis) - tl.load(there + axis))
        cost = metric.finish(terms)
    return cost


def shared_base(at: At, nodes: Nodes, offer: Values) -> Values:
    """In the frame of the origin."""
    return offer - read(at, SQUARE, nodes) if QUADRATIC else offer


def pairs_of(at: At, tile: Tile, first: Values, real: Values) -> Pairs:
    """From the list's member `first` on, in the dtype `real`."""
    places = nodes_of(tile.start + first + tl.arange(0, chunk(real))[None, :], tile.start + tile.count)
    others = Nodes(tl.load(at.members + places.index), places.inside)
    offer = read(at, OFFER, others).to(real)
    if real == tl.float64:
        cost = costs(at, tile.own.index, others.index)
        profit = offer - cost
    else:
        profit = tl.load(at.bases + places.index) - _rough_costs(at, tile, others)
        cost = offer - profit
    return Pairs(others, read(at, WEIGHT, others).to(real), tl.where(others.inside, profit, -INFINITY), cost)


def _rough_costs(at: At, tile: Tile, others: Nodes) -> Values:
    """Less what the bases hold."""
    here, there = at.rough + tile.own.index.to(tl.int64) * at.d, at.rough + others.index.to(tl.int64) * at.d
    cost = tl.zeros((TILE, CHUNK), tl.float32)
    if AXES > 0:
        centre, reference = at.rough + tile.centre * at.d, at.rough + tile.reference * at.d
        for axis in tl.static_range(AXES):  # so that the loads go out together
            used, framed = axis < at.d, (axis < at.d) & (tile.centre >= 0)
            own = tl.load(here + axis, used, 0.0) - tl.load(centre + axis, framed, 0.0)
            cost -= own * (tl.load(there + axis, used, 0.0) - tl.load(reference + axis, framed, 0.0))
    else:
        for first in range(0, at.d, DEPTH):
            axes = first + tl.arange(0, DEPTH)
            own = tl.load(here + axes[None, :], axes[None, :] < at.d, 0.0)
            along = tl.load(there + axes[:, None], axes[:, None] < at.d, 0.0)
            cost -= tl.dot(own, along, input_precision="ieee")
        if not QUADRATIC:
            halves = read(at, SQUARE, tile.own).to(tl.float32) + read(at, SQUARE, others).to(tl.float32)
            cost = metric.finish(2 * maximum(halves + cost, 0.0))
    return cost


def tops(at: At, tile: Tile, real: Values) -> tuple[Values, Values, Nodes]:
    """Each row's top as its list measures it and exactly, and the node that attains it."""
    highest = tl.full((TILE, chunk(real)), -INFINITY, real)
    places = tl.zeros((TILE, chunk(real)), tl.int32) + tl.where(tile.own.index < at.n, at.n, 0)
    for first in range(0, tile.count, chunk(real)):
        pairs = pairs_of(at, tile, first, real)
        highest, places = maximum(pairs.profit, highest), tl.where(pairs.profit > highest, pairs.others.index, places)
    peak = tl.max(highest, 1, keep_dims=True)
    best = Nodes(tl.min(tl.where(highest == peak, places, at.n + at.m - 1), 1, keep_dims=True), tile.own.inside)
    best_profit = peak if real == tl.float64 else read(at, OFFER, best) - costs(at, tile.own.index, best.index)
    return tl.where(peak > -INFINITY, peak, NO_PROFIT), where(peak > -INFINITY, best_profit, NO_PROFIT), best


class Scale(NamedTuple):
    """What turns a tile's heights into exponents, in their dtype."""

    peak: Values
    z: Values
    inverse_epsilon: Values
    min_exponent: Values


def scale_of(at: At, peak: Values, z: Values, real: Values) -> Scale:
    return Scale(peak.to(real), z.to(real), (1 / get(at, EPSILON)).to(real), fact(at, MIN_EXPONENT).to(real))


def last_scale(at: At, tile: Tile, real: Values) -> Scale:
    """As the last transform left it. Rows past the end get no pair."""
    return scale_of(at, read(at, PEAK, tile.own), tl.where(tile.own.inside, read(at, Z, tile.own), -INFINITY), real)


def densities(pairs: Pairs, scale: Scale) -> tuple[Values, Values, Values]:
    """The exponents, and then as `Problem.densities`."""
    # A top that was found in other arithmetic may be a little low, which must not lead past a pole.
    t = tl.where(pairs.profit > scale.peak, 0.0, pairs.profit - scale.peak) * scale.inverse_epsilon + scale.z
    p = phi.density(t)
    return t, tl.where(t > scale.min_exponent, p, 0.0), tl.where(t > scale.min_exponent, phi.slope(t, p), 0.0)


def across(values: Values) -> Values:
    """Each row's sum."""
    return tl.sum(values, 1, keep_dims=True)


def down(values: Values) -> Values:
    """Each column's."""
    return tl.sum(values, 0, keep_dims=True)
