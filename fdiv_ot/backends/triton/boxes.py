"""List each tile's candidates by a test against its bounding box, so that far pairs are never visited.

The *reference* r is about the best column at the middle of the box. Column j is dropped if

    profit_j(x) < profit_r(x) - span    for every x in the box,

since it is then in no row's plan. A *supertile* is a run of consecutive tiles. The whole other side is tested against
its box, and only the columns that pass are tested against the boxes of its tiles.
"""

from typing import NamedTuple

import triton.language as tl

from ...formulas import Several, Values, maximum
from .compiler import noinline
from .item import (
    Item,
    Nodes,
    add_to_scalar,
    ceil_div,
    coordinates,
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
    SUPERTILE_CAPACITY,
    TILES_PER_SUPERTILE,
    WEIGHT,
)
from .pairs import Candidates, cost_of, differences, slot_start, store_list, whole_side
from .tuning import BOX_INFLATION, BOX_LANES, BOX_TEST_SLACK, FLOAT32_BOX_TEST_SLACK, MIN_LINK_CANDIDATES, SPAN_MARGIN
from .variant import BOX_AXES, HAS_FLOAT32, HAS_SPARSE_PLAN, IS_QUADRATIC, TILE, phi


class Box(NamedTuple):
    """The bounding box of some consecutive nodes."""

    first: Values  # the first of the nodes, which is the centre of their list's frame
    middle: Several  # a number for each axis
    half_size: Several
    span: Values  # the span that their list is to cover; 0 before the first transform


class Lists(NamedTuple):
    """The list that is tested against a box, and the room for what passes."""

    source: Values
    count: Values
    target: Values
    capacity: Values


@noinline
def list_candidates(item: Item, supertile_list: Values, supertile: Values) -> None:
    """List the candidates of every tile in a supertile, or on a retry only of those whose lists were too short.

    `supertile_list` is this program's room for the candidates of the supertile as a whole.
    """
    tiles, is_linking = int_parameter(item.parameters, TILES_PER_SUPERTILE), scalar(item, IS_LINKING) > 0
    first, end = part_bounds(item, supertile, tiles * TILE)
    end, is_row = tl.minimum(end, first + tiles * TILE), first < item.n
    first_tile = tl.where(is_row, first // TILE, item.row_tiles + (first - item.n) // TILE)
    unpruned = whole_side(item, first_tile)
    source, count = item.candidates + unpruned.start, unpruned.count
    # If there are several tiles, k = -1 stands for the whole supertile. The test is then compiled only once.
    for k in range(tl.where(end - first > TILE, -1, 0), ceil_div(end - first, TILE)):
        is_supertile, tile = k < 0, first_tile + tl.maximum(k, 0)
        start, slot = first + tl.maximum(k, 0) * TILE, tile + tl.where(is_linking, item.row_tiles, 0)
        header = item.list_headers + slot * HEADER_SIZE
        if (scalar(item, IS_RETRY) == 0) | is_supertile | (tl.load(header + IS_TOO_SHORT) > 0):
            box = _bounding_box(item, start, tl.where(is_supertile, end, tl.minimum(end, start + TILE)))
            target, capacity = item.candidates + slot_start(item, slot), item.list_capacity
            if is_supertile:
                target, capacity = supertile_list, int_parameter(item.parameters, SUPERTILE_CAPACITY)
            lists = Lists(source, count, target, capacity)
            if scalar(item, IN_FLOAT32) > 0 if HAS_FLOAT32 else False:  # as in `descent`
                kept, reference, span = _prune(item, box, lists, is_linking, tl.float32)
            else:
                kept, reference, span = _prune(item, box, lists, is_linking, tl.float64)
            tl.debug_barrier()
            if is_supertile:
                if kept <= capacity:
                    source, count = supertile_list, kept
            elif kept > capacity:
                store_list(item, slot, unpruned)
                tl.store(field_pointer(item, LIST_SPAN) + start, INFINITY)
            else:
                pruned = Candidates(slot_start(item, slot), kept, centre=start, reference=reference)
                store_list(item, slot, pruned)
                tl.store(field_pointer(item, LIST_SPAN) + start, span)
                if scalar(item, IN_FLOAT32) > 0 if HAS_FLOAT32 else False:
                    _store_base_profits(item, pruned)
            tl.debug_barrier()


def _prune(item: Item, box: Box, lists: Lists, is_linking: Values, dtype: Values) -> tuple[Values, Values, Values]:
    """Copy the candidates that pass the box's test from one of the `lists` to the other, as far as they fit.

    Return how many passed, the reference, and the span that they cover. In float32 a pair may be lost, which only the
    steps in float32 would miss.
    """
    middle = box.middle
    if dtype == tl.float32:
        middle = _in_float32(item, box)
    reference, link_span = _choose_reference(item, middle, lists, dtype)
    span = box.span
    if span <= 0 if HAS_SPARSE_PLAN else False:  # Before any transform, expect a row that the reference alone fills.
        alone = phi.exponent(1 / tl.load(field_pointer(item, WEIGHT) + reference))
        span = scalar(item, EPSILON) * maximum(alone - parameter(item, MIN_EXPONENT), 0.0)
    reference_profit, y_r = _profit_at(item, middle, reference, dtype)
    if dtype == tl.float32:
        rounding = FLOAT32_BOX_TEST_SLACK * (tl.abs(reference_profit) + tl.abs(tl.load(item.base_profits + reference)))
    else:
        cost = cost_of(differences(middle, y_r)) + cost_of(box.half_size)
        rounding = BOX_TEST_SLACK * (2 * tl.abs(reference_profit) + 4 * cost)
    threshold = (reference_profit - maximum(tl.where(is_linking, link_span, 0.0), span) - rounding).to(dtype)
    kept = tl.zeros((), tl.int32)
    for first in range(0, lists.count, BOX_LANES):
        others = _load_candidates(lists.source, first, lists.count)
        profit, y = _profit_at(item, middle, others.index, dtype)
        near = (_with_gain(profit, box, differences(y, y_r)) >= threshold) & (profit > -INFINITY)
        keep = others.mask & (near | (others.index == reference))  # so that not even a NaN leaves a list empty
        places = kept + tl.cumsum(keep.to(tl.int32), 0) - 1
        tl.store(lists.target + places, others.index, keep & (places < lists.capacity))
        kept += tl.sum(keep.to(tl.int32))
    add_to_scalar(item, FLOAT32_PAIRS if dtype == tl.float32 else FLOAT64_PAIRS, 2 * lists.count)
    return kept, reference, span


def _in_float32(item: Item, box: Box) -> Several:
    """Return the box's middle in the coordinates of `Item.points32`."""
    first, offsets = coordinates(item.points32, box.first), differences(box.middle, coordinates(item.points, box.first))
    middle: Several = (first[0] + offsets[0].to(tl.float32),)
    for axis in tl.static_range(1, BOX_AXES):
        middle += (first[axis] + offsets[axis].to(tl.float32),)
    return middle


def _profit_at(item: Item, point: Several, index: Values, dtype: Values) -> tuple[Values, Several]:
    """Return some candidates' profits at a point, in float32 up to a constant, and their coordinates."""
    if dtype == tl.float32:
        profit, y = tl.load(item.base_profits + index), coordinates(item.points32, index)
        for axis in tl.static_range(BOX_AXES):
            profit = tl.fma(point[axis], y[axis], profit)
    else:
        y = coordinates(item.points, index)
        profit = tl.load(field_pointer(item, MASKED_POTENTIAL) + index) - cost_of(differences(point, y))
    return profit, y


def _with_gain(profit: Values, box: Box, from_reference: Several) -> Values:
    """Add what candidates can gain on the reference away from the middle: exactly, or by the triangle inequality."""
    if IS_QUADRATIC:
        for axis in tl.static_range(BOX_AXES):
            profit = tl.fma(box.half_size[axis].to(profit.dtype), tl.abs(from_reference[axis]), profit)
    else:
        profit += 2 * cost_of(box.half_size)
    return profit


def _store_base_profits(item: Item, listed: Candidates) -> None:
    x_c, potentials = coordinates(item.points, listed.centre), field_pointer(item, MASKED_POTENTIAL)
    y_r = coordinates(item.points, listed.reference)
    of_reference = tl.load(potentials + listed.reference) - cost_of(differences(x_c, y_r))
    for first in range(0, listed.count, BOX_LANES):
        others = _load_candidates(item.candidates + listed.start, first, listed.count)
        profit = tl.load(potentials + others.index) - cost_of(differences(x_c, coordinates(item.points, others.index)))
        places = listed.start + first + tl.arange(0, BOX_LANES)
        tl.store(item.base_profits + places, profit - of_reference, others.mask)


def _bounding_box(item: Item, start: Values, stop: Values) -> Box:
    span = tl.zeros((TILE,), tl.float64)
    for first in range(start, stop, TILE):
        span = maximum(read(item, SPAN, nodes_below(first + tl.arange(0, TILE), stop)), span)
    middle, half_size = _extent(item, start, stop, 0)
    middles: Several = (middle,)
    half_sizes: Several = (half_size,)
    for axis in tl.static_range(1, BOX_AXES):
        middle, half_size = _extent(item, start, stop, axis)
        middles, half_sizes = middles + (middle,), half_sizes + (half_size,)
    return Box(first=start, middle=middles, half_size=half_sizes, span=SPAN_MARGIN * tl.max(span))


def _extent(item: Item, start: Values, stop: Values, axis: Values) -> tuple[Values, Values]:
    """Return the middle of some consecutive nodes along one axis, and how far they reach from it."""
    lows = tl.full((TILE,), INFINITY, tl.float64)
    highs = -lows
    for first in range(start, stop, TILE):
        values = tl.load(item.points + tl.minimum(first + tl.arange(0, TILE), stop - 1) * BOX_AXES + axis)
        lows, highs = tl.minimum(lows, values), tl.maximum(highs, values)
    low, high = tl.min(lows), tl.max(highs)
    middle = 0.5 * (low + high)
    return middle, BOX_INFLATION * tl.maximum(high - middle, middle - low)


def _choose_reference(item: Item, middle: Several, lists: Lists, dtype: Values) -> tuple[Values, Values]:
    """Return the best candidate at a box's middle, and a span there that holds MIN_LINK_CANDIDATES of them."""
    highest = tl.full((BOX_LANES,), -INFINITY, dtype)
    argmax = tl.zeros((BOX_LANES,), tl.int32) + tl.load(lists.source)
    for first in range(0, lists.count, BOX_LANES):
        others = _load_candidates(lists.source, first, lists.count)
        profit = _profit_at(item, middle, others.index, dtype)[0]
        is_better = others.mask & (profit > highest)
        highest, argmax = tl.where(is_better, profit, highest), tl.where(is_better, others.index, argmax)
    best_profit, sets = tl.max(highest), tl.reshape(highest, (BOX_LANES // MIN_LINK_CANDIDATES, MIN_LINK_CANDIDATES))
    span = best_profit - tl.min(tl.max(sets, 0))
    return tl.max(tl.where(highest == best_profit, argmax, 0)), span.to(tl.float64)


def _load_candidates(source: Values, first: Values, count: Values) -> Nodes:
    places = nodes_below(first + tl.arange(0, BOX_LANES), count)
    return Nodes(tl.load(source + places.index), places.mask)
