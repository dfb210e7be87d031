"""List the nodes that may matter to each tile, from a box around it and one around a run of tiles.

A node is dropped if one other, the *reference*, outdoes it everywhere in the box by more than a plan can span.
"""

import triton.language as tl

from ...formulas import Values, maximum
from .compiler import apart
from .job import (
    AXES,
    EPSILON,
    EXACT_PAIRS,
    FLOORED,
    INFINITY,
    IS_LINKING,
    IS_PENDING,
    IS_RETRY,
    IS_ROUGH,
    LIST_SIZE,
    MIN_EXPONENT,
    OFFER,
    QUADRATIC,
    ROUGH,
    ROUGH_PAIRS,
    RUN,
    SERVED,
    SPAN,
    TILE,
    WEIGHT,
    At,
    Nodes,
    count_up,
    cut,
    fact,
    get,
    metric,
    nodes_of,
    phi,
    pieces,
    read,
    size,
)
from .pairs import Tile, keep_list, own_start, whole_side

LANES = 256
# Lists serve spans this many times the last ones, so that few tiles need a second try.
HEADROOM = 1.3
# Links need nodes that are not in the plan: at least the best of each of so many sets.
LEAST_LINKED = 8


@apart
def list_run(at: At, outer: Values, number: Values) -> None:
    """The first turn lists for the whole run, if that has several tiles. `outer` is room for that."""
    run, linking = size(at.facts, RUN), get(at, IS_LINKING) > 0
    first, end = cut(at, number, run * TILE)
    end, is_row = tl.minimum(end, first + run * TILE), first < at.n
    first_tile = tl.where(is_row, first // TILE, at.row_tiles + (first - at.n) // TILE)
    side = whole_side(at, first_tile)
    source, count = at.members + side.start, side.count
    for turn in range(tl.where(end - first > TILE, -1, 0), pieces(end - first, TILE)):
        is_outer, tile = turn < 0, first_tile + tl.maximum(turn, 0)
        start, slot = first + tl.maximum(turn, 0) * TILE, tile + tl.where(linking, at.row_tiles, 0)
        wanted = (get(at, IS_RETRY) == 0) | is_outer | (tl.load(at.lists + slot * LIST_SIZE + IS_PENDING) > 0)
        if wanted:
            stop = tl.where(is_outer, end, tl.minimum(end, start + TILE))
            target = at.members + own_start(at, slot)
            if is_outer:
                target = outer
            bases = at.bases + own_start(at, slot)
            kept, reference, span = _narrow(at, start, stop, source, count, target, bases, is_outer, linking)
            if is_outer:
                source, count = outer, kept
            elif kept > at.room:
                keep_list(at, slot, side)
                tl.store(at.nodes + SERVED * at.plane + start, INFINITY)
            else:
                keep_list(at, slot, Tile(side.own, own_start(at, slot), kept, start, reference))
                tl.store(at.nodes + SERVED * at.plane + start, span)
            tl.debug_barrier()


def _narrow(
    at: At,
    start: Values,
    stop: Values,
    source: Values,
    count: Values,
    target: Values,
    bases: Values,
    is_outer: Values,
    linking: Values,
) -> tuple[Values, Values, Values]:
    """Copy what matters to the nodes from `start` to `stop`. Returns how many, the reference and the span served."""
    middle, half, span = _enclose(at, start, stop)
    reference, depth = _look_from(at, start, middle, source, count)
    if FLOORED:  # before any transform, expect what the reference alone would take to fill a row
        alone = phi.exponent(1 / tl.load(at.nodes + WEIGHT * at.plane + reference))
        span = tl.where(span > 0, span, get(at, EPSILON) * maximum(alone - fact(at, MIN_EXPONENT), 0.0))
    there, centre = _point(at, at.points, reference), _point(at, at.points, start)
    offered = tl.load(at.nodes + OFFER * at.plane + reference)
    best_profit, level = offered - _cost(middle - there), offered - _cost(centre - there)
    rounding = 1e-14 * (tl.abs(best_profit) + tl.abs(level) + _cost(centre - there))
    lowest = best_profit - maximum(tl.where(linking, depth, 0.0), span) - rounding
    kept = tl.zeros((), tl.int32)
    for first in range(0, count, LANES):
        others = _members(source, first, count)
        offer, points = read(at, OFFER, others), _point(at, at.points, others.index[:, None])
        # The most that they gain on the reference in the box: exactly, or by the triangle inequality.
        gain = tl.sum(half * tl.abs(points - there), 1) if QUADRATIC else 2 * _cost(half)
        near = (offer - _cost(middle - points) + gain >= lowest) & (offer > -INFINITY)
        keep = others.inside & (near | (others.index == reference))  # so that not even a NaN leaves a list empty
        places = kept + tl.cumsum(keep.to(tl.int32), 0) - 1
        tl.store(target + places, others.index, keep & (places < tl.where(is_outer, count, at.room)))
        if ROUGH:
            base = offer - _cost(centre - points) - level
            tl.store(bases + places, base, keep & (places < tl.where(is_outer, 0, at.room)))
        kept += tl.sum(keep.to(tl.int32))
    count_up(at, EXACT_PAIRS, count)
    return kept, reference, span


def _enclose(at: At, start: Values, stop: Values) -> tuple[Values, Values, Values]:
    """The box's middle and half its size, each (1, AXES), and the span that it is to serve."""
    low = _point(at, at.points, start)
    high, span = low, tl.zeros((), tl.float64)
    for first in range(start, stop, LANES):
        nodes = nodes_of(first + tl.arange(0, LANES), stop)
        points = _point(at, at.points, nodes.index[:, None])
        low = tl.minimum(low, tl.min(points, 0, keep_dims=True))
        high = tl.maximum(high, tl.max(points, 0, keep_dims=True))
        span = maximum(tl.max(read(at, SPAN, nodes)), span)
    middle = 0.5 * (low + high)
    return middle, 1.000001 * tl.maximum(high - middle, middle - low), HEADROOM * span


def _look_from(at: At, start: Values, middle: Values, source: Values, count: Values) -> tuple[Values, Values]:
    """About the best node from the middle, and how far below it the best of each of LEAST_LINKED sets reach.

    Any node is a sound reference, so float32 may choose it.
    """
    highest, places = tl.full((LANES,), -INFINITY, tl.float64), tl.zeros((LANES,), tl.int32) + tl.load(source)
    rough = get(at, IS_ROUGH) > 0
    for first in range(0, count, LANES):
        others = _members(source, first, count)
        if rough if ROUGH else False:
            here = _point(at, at.rough, start) + (middle - _point(at, at.points, start)).to(tl.float32)
            products = tl.sum(here * _point(at, at.rough, others.index[:, None]), 1)
            profit = (tl.load(at.bases + others.index) + products).to(tl.float64)
        else:
            profit = read(at, OFFER, others) - _cost(middle - _point(at, at.points, others.index[:, None]))
        profit = tl.where(others.inside, profit, -INFINITY)
        highest, places = maximum(profit, highest), tl.where(profit > highest, others.index, places)
    count_up(at, tl.where(rough, ROUGH_PAIRS, EXACT_PAIRS), count)
    best_profit, sets = tl.max(highest), tl.reshape(highest, (LANES // LEAST_LINKED, LEAST_LINKED))
    return tl.max(tl.where(highest == best_profit, places, 0)), best_profit - tl.min(tl.max(sets, 0))


def _members(source: Values, first: Values, count: Values) -> Nodes:
    places = nodes_of(first + tl.arange(0, LANES), count)
    return Nodes(tl.load(source + places.index), places.inside)


def _point(at: At, points: Values, node: Values) -> Values:
    axes = tl.arange(0, AXES)[None, :]
    return tl.load(points + node * at.d + axes, axes < at.d, 0.0)


def _cost(differences: Values) -> Values:
    return metric.finish(tl.sum(metric.term(differences), 1))
