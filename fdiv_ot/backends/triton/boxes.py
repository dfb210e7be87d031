"""List each tile's candidates by a test against its bounding box, so that far pairs are never visited.

The *reference* r is about the best column at the middle of the box. Column j is dropped if

    profit_j(x) < profit_r(x) - span    for every x in the box,

since it is then in no row's plan. A *supertile* is a run of consecutive tiles. The whole other side is tested against
its box, and only the columns that pass are tested against the boxes of its tiles.
"""

from typing import NamedTuple

import triton.language as tl

from ...formulas import Values, maximum
from .compiler import noinline
from .item import (
    Item,
    Nodes,
    add_to_scalar,
    ceil_div,
    field_pointer,
    int_parameter,
    nodes_below,
    parameter,
    part_bounds,
    read,
    scalar,
)
from .layout import (
    EPSILON,
    FLOAT32_PAIRS,
    FLOAT64_PAIRS,
    HEADER_SIZE,
    IN_FLOAT32,
    INFINITY,
    IS_LINKING,
    IS_RETRY,
    IS_TOO_SHORT,
    LIST_SPAN,
    MASKED_POTENTIAL,
    MIN_EXPONENT,
    SPAN,
    TILES_PER_SUPERTILE,
    WEIGHT,
)
from .pairs import Tile, slot_start, store_header, unpruned_tile
from .tuning import BOX_INFLATION, BOX_LANES, BOX_TEST_SLACK, MIN_LINK_CANDIDATES, SPAN_MARGIN, TILE
from .variant import BOX_AXES, HAS_FLOAT32, HAS_SPARSE_PLAN, IS_QUADRATIC, metric, phi


class Box(NamedTuple):
    """The bounding box of some consecutive nodes."""

    first: Values  # the first of the nodes, which is the centre of their list's frame
    middle: Values  # (1, BOX_AXES)
    half_size: Values  # (1, BOX_AXES)
    span: Values  # the span that their list is to cover; 0 before the first transform


@noinline
def list_candidates(item: Item, supertile_list: Values, supertile: Values) -> None:
    """List the candidates of every tile in a supertile, or on a retry only of those whose lists were too short.

    `supertile_list` is this program's room for the candidates of the supertile as a whole.
    """
    tiles, is_linking = int_parameter(item.parameters, TILES_PER_SUPERTILE), scalar(item, IS_LINKING) > 0
    first, end = part_bounds(item, supertile, tiles * TILE)
    end, is_row = tl.minimum(end, first + tiles * TILE), first < item.n
    first_tile = tl.where(is_row, first // TILE, item.row_tiles + (first - item.n) // TILE)
    unpruned = unpruned_tile(item, first_tile)
    source, count = item.candidates + unpruned.start, unpruned.count
    # If there are several tiles, k = -1 stands for the whole supertile. The test is then compiled only once.
    for k in range(tl.where(end - first > TILE, -1, 0), ceil_div(end - first, TILE)):
        is_supertile, tile = k < 0, first_tile + tl.maximum(k, 0)
        start, slot = first + tl.maximum(k, 0) * TILE, tile + tl.where(is_linking, item.row_tiles, 0)
        header = item.list_headers + slot * HEADER_SIZE
        if (scalar(item, IS_RETRY) == 0) | is_supertile | (tl.load(header + IS_TOO_SHORT) > 0):
            stop = tl.where(is_supertile, end, tl.minimum(end, start + TILE))
            target = item.candidates + slot_start(item, slot)
            if is_supertile:
                target = supertile_list
            base_profits = item.base_profits + slot_start(item, slot)
            kept, reference, span = _prune(
                item,
                _bounding_box(item, start, stop),
                source=source,
                count=count,
                target=target,
                base_profits=base_profits,
                is_supertile=is_supertile,
                is_linking=is_linking,
            )
            if is_supertile:
                source, count = supertile_list, kept
            elif kept > item.list_capacity:
                store_header(item, slot, unpruned)
                tl.store(field_pointer(item, LIST_SPAN) + start, INFINITY)
            else:
                pruned = Tile(unpruned.own, start=slot_start(item, slot), count=kept, centre=start, reference=reference)
                store_header(item, slot, pruned)
                tl.store(field_pointer(item, LIST_SPAN) + start, span)
            tl.debug_barrier()


def _prune(
    item: Item,
    box: Box,
    source: Values,
    count: Values,
    target: Values,
    base_profits: Values,
    is_supertile: Values,
    is_linking: Values,
) -> tuple[Values, Values, Values]:
    """Copy those of the `count` candidates at `source` that pass the box's test to `target`, as far as they fit.

    A tile's candidates also get their `base_profits`. Return how many passed, the reference, and the span covered.
    """
    reference, link_span = _choose_reference(item, box, source, count)
    span = box.span
    if HAS_SPARSE_PLAN:  # before any transform, expect the span of a row that the reference alone fills
        alone = phi.exponent(1 / tl.load(field_pointer(item, WEIGHT) + reference))
        span = tl.where(span > 0, span, scalar(item, EPSILON) * maximum(alone - parameter(item, MIN_EXPONENT), 0.0))
    y_r, x_c = _point(item, item.points, reference), _point(item, item.points, box.first)
    g_r = tl.load(field_pointer(item, MASKED_POTENTIAL) + reference)
    middle_profit, centre_profit = g_r - _cost(box.middle - y_r), g_r - _cost(x_c - y_r)
    rounding = BOX_TEST_SLACK * (tl.abs(middle_profit) + tl.abs(centre_profit) + _cost(x_c - y_r))
    threshold = middle_profit - maximum(tl.where(is_linking, link_span, 0.0), span) - rounding
    kept = tl.zeros((), tl.int32)
    for first in range(0, count, BOX_LANES):
        others = _load_candidates(source, first, count)
        g, y = read(item, MASKED_POTENTIAL, others), _point(item, item.points, others.index[:, None])
        # This bounds what they gain on the reference away from the middle: exactly, or by the triangle inequality.
        gain = tl.sum(box.half_size * tl.abs(y - y_r), 1) if IS_QUADRATIC else 2 * _cost(box.half_size)
        near = (g - _cost(box.middle - y) + gain >= threshold) & (g > -INFINITY)
        keep = others.mask & (near | (others.index == reference))  # so that not even a NaN leaves a list empty
        places = kept + tl.cumsum(keep.to(tl.int32), 0) - 1
        tl.store(target + places, others.index, keep & (places < tl.where(is_supertile, count, item.list_capacity)))
        if HAS_FLOAT32:
            base = g - _cost(x_c - y) - centre_profit
            tl.store(base_profits + places, base, keep & (places < tl.where(is_supertile, 0, item.list_capacity)))
        kept += tl.sum(keep.to(tl.int32))
    add_to_scalar(item, FLOAT64_PAIRS, count)
    return kept, reference, span


def _bounding_box(item: Item, start: Values, stop: Values) -> Box:
    low = _point(item, item.points, start)
    high, span = low, tl.zeros((), tl.float64)
    for first in range(start, stop, BOX_LANES):
        nodes = nodes_below(first + tl.arange(0, BOX_LANES), stop)
        points = _point(item, item.points, nodes.index[:, None])
        low = tl.minimum(low, tl.min(points, 0, keep_dims=True))
        high = tl.maximum(high, tl.max(points, 0, keep_dims=True))
        span = maximum(tl.max(read(item, SPAN, nodes)), span)
    middle = 0.5 * (low + high)
    half_size = BOX_INFLATION * tl.maximum(high - middle, middle - low)
    return Box(first=start, middle=middle, half_size=half_size, span=SPAN_MARGIN * span)


def _choose_reference(item: Item, box: Box, source: Values, count: Values) -> tuple[Values, Values]:
    """Return about the best candidate at the box's middle, and a span there that holds MIN_LINK_CANDIDATES of them.

    The test is sound with any reference, so float32 may choose it.
    """
    highest = tl.full((BOX_LANES,), -INFINITY, tl.float64)
    argmax = tl.zeros((BOX_LANES,), tl.int32) + tl.load(source)
    in_float32 = scalar(item, IN_FLOAT32) > 0
    for first in range(0, count, BOX_LANES):
        others = _load_candidates(source, first, count)
        if in_float32 if HAS_FLOAT32 else False:  # a constant False keeps the branch from being compiled
            centre = _point(item, item.points32, box.first)
            middle = centre + (box.middle - _point(item, item.points, box.first)).to(tl.float32)
            products = tl.sum(middle * _point(item, item.points32, others.index[:, None]), 1)
            profit = (tl.load(item.base_profits + others.index) + products).to(tl.float64)
        else:
            g = read(item, MASKED_POTENTIAL, others)
            profit = g - _cost(box.middle - _point(item, item.points, others.index[:, None]))
        profit = tl.where(others.mask, profit, -INFINITY)
        highest, argmax = maximum(profit, highest), tl.where(profit > highest, others.index, argmax)
    add_to_scalar(item, tl.where(in_float32, FLOAT32_PAIRS, FLOAT64_PAIRS), count)
    best_profit, sets = tl.max(highest), tl.reshape(highest, (BOX_LANES // MIN_LINK_CANDIDATES, MIN_LINK_CANDIDATES))
    return tl.max(tl.where(highest == best_profit, argmax, 0)), best_profit - tl.min(tl.max(sets, 0))


def _load_candidates(source: Values, first: Values, count: Values) -> Nodes:
    places = nodes_below(first + tl.arange(0, BOX_LANES), count)
    return Nodes(tl.load(source + places.index), places.mask)


def _point(item: Item, points: Values, node: Values) -> Values:
    """Return the coordinates (k, BOX_AXES) of the nodes (k, 1), or of one node, padded with zeros."""
    axes = tl.arange(0, BOX_AXES)[None, :]
    return tl.load(points + node * item.d + axes, axes < item.d, 0.0)


def _cost(differences: Values) -> Values:
    return metric.finish(tl.sum(metric.term(differences), 1))
