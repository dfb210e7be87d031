"""How a program finds its item in the `Buffers`, and reads and writes that item's fields and scalars."""

from typing import NamedTuple

import triton.language as tl

from ...core.control import SolverState
from ...core.residuals import Residuals
from ...core.stopping import StopCriteria
from ...formulas import Several, Values
from .layout import (
    COLUMNS,
    CRITERIA,
    CRITERIA_SIZE,
    DIMENSION,
    HEADER_SIZE,
    ITEM_STRIDE,
    ITEMS,
    LIST_CAPACITY,
    PROGRAMS_PER_ITEM,
    RESIDUALS,
    RESIDUALS_SIZE,
    ROWS,
    SCALARS_SIZE,
    STATE,
    STATE_SIZE,
    TOTALS,
    WEIGHT,
    Buffers,
)
from .variant import BOX_AXES, TILE


class Item(NamedTuple):
    """One problem of the batch: its sizes, and a pointer to its share of each of the `Buffers`."""

    number: Values
    n: Values
    m: Values
    d: Values
    list_capacity: Values
    row_tiles: Values
    field_stride: Values
    points: Values
    points32: Values
    fields: Values
    scalars: Values
    list_headers: Values
    candidates: Values
    base_profits: Values
    parameters: Values


def item_number(buffers: Buffers) -> Values:
    """Return the number of this program's item. The programs of one item have consecutive numbers."""
    return (tl.program_id(0) // int_parameter(buffers.parameters, PROGRAMS_PER_ITEM)).to(tl.int64)


def share_of_program(item: Item) -> tuple[Values, Values]:
    """Return this program's first part and the distance to its next, where an item's programs take parts in turn."""
    programs = int_parameter(item.parameters, PROGRAMS_PER_ITEM)
    return tl.program_id(0) % programs, programs


def item_of(buffers: Buffers, number: Values) -> Item:
    parameters = buffers.parameters
    n, m = int_parameter(parameters, ROWS), int_parameter(parameters, COLUMNS)
    d, capacity = int_parameter(parameters, DIMENSION), int_parameter(parameters, LIST_CAPACITY)
    row_tiles = ceil_div(n, TILE)
    slots = 2 * row_tiles + ceil_div(m, TILE)
    first_point = number * tl.load(parameters + ITEM_STRIDE).to(tl.int64)
    first_candidate = number * (n + m) + number * slots * capacity
    return Item(
        number=number,
        n=n,
        m=m,
        d=d,
        list_capacity=capacity,
        row_tiles=row_tiles,
        field_stride=int_parameter(parameters, ITEMS).to(tl.int64) * (n + m),
        points=buffers.points + first_point,
        points32=buffers.points32 + first_point,
        fields=buffers.fields + number * (n + m),
        scalars=buffers.scalars + number * SCALARS_SIZE,
        list_headers=buffers.list_headers + number * slots * HEADER_SIZE,
        candidates=buffers.candidates + first_candidate,
        base_profits=buffers.base_profits + first_candidate,
        parameters=parameters,
    )


def int_parameter(parameters: Values, index: Values) -> Values:
    return tl.load(parameters + index).to(tl.int32)


def parameter(item: Item, index: Values) -> Values:
    return tl.load(item.parameters + index)


def ceil_div(count: Values, length: Values) -> Values:
    return (count + length - 1) // length


# ---- The fields of nodes


class Nodes(NamedTuple):
    """An array of node numbers. Every index is safe to read, and `mask` marks those that count and may be written."""

    index: Values
    mask: Values


def nodes_below(index: Values, end: Values) -> Nodes:
    """Return these nodes, with the ones from `end` on masked out and replaced by the last valid one."""
    return Nodes(tl.minimum(index, end - 1), index < end)


def part_bounds(item: Item, part: Values, length: Values) -> tuple[Values, Values]:
    """Return the first node of a part and the end of its side, if the rows and then the columns are cut to `length`."""
    row_parts = ceil_div(item.n, length)
    is_row = part < row_parts
    first = tl.where(is_row, part * length, item.n + (part - row_parts) * length)
    return first, tl.where(is_row, item.n, item.n + item.m)


def field_pointer(item: Item, field: Values) -> Values:
    return item.fields + field * item.field_stride


def read(item: Item, field: Values, nodes: Nodes) -> Values:
    return tl.load(field_pointer(item, field) + nodes.index)


def weight_of(item: Item, nodes: Nodes) -> Values:
    """Return the nodes' weights, with 0 for those that are masked out."""
    return tl.where(nodes.mask, read(item, WEIGHT, nodes), 0.0)


def write(item: Item, field: Values, nodes: Nodes, values: Values) -> None:
    tl.debug_barrier()  # other threads may have yet to read the old values
    tl.store(field_pointer(item, field) + nodes.index, values, nodes.mask)


def write_zeros(item: Item, field: Values, nodes: Nodes) -> None:
    write(item, field, nodes, tl.zeros(nodes.index.shape, tl.float64))


def add_to(item: Item, field: Values, nodes: Nodes, values: Values) -> None:
    tl.atomic_add(field_pointer(item, field) + nodes.index, values.to(tl.float64), nodes.mask, sem="relaxed")


def coordinates(points: Values, index: Values) -> Several:
    """Return each coordinate of some nodes, if the cost has box bounds. Each has the shape of `index`."""
    return load_numbers(points + index * BOX_AXES, BOX_AXES)


# ---- The scalars of an item


def scalar(item: Item, index: Values) -> Values:
    return tl.load(item.scalars + index)


def load_numbers(first: Values, count: Values) -> Several:
    values: Several = (tl.load(first),)
    for k in tl.static_range(1, count):
        values += (tl.load(first + k),)
    return values


def read_scalars(item: Item, first: Values, count: Values) -> Several:
    return load_numbers(item.scalars + first, count)


def criteria_of(item: Item) -> StopCriteria:
    return StopCriteria(*read_scalars(item, CRITERIA, CRITERIA_SIZE))


def state_of(item: Item) -> SolverState:
    return SolverState(*read_scalars(item, STATE, STATE_SIZE))


def residuals_of(item: Item) -> Residuals:
    return Residuals(*read_scalars(item, RESIDUALS, RESIDUALS_SIZE))


def set_scalars(item: Item, first: Values, values: Several) -> None:
    """Store consecutive scalars between two barriers.

    One thread stores a scalar, and all threads load it. They must see the same value, or they would branch apart.
    """
    tl.debug_barrier()
    for k in tl.static_range(len(values)):
        tl.store(item.scalars + first + k, values[k])
    tl.debug_barrier()


def set_scalar(item: Item, index: Values, value: Values) -> None:
    set_scalars(item, index, (value,))


def add_to_scalar(item: Item, index: Values, value: Values) -> None:
    tl.atomic_add(item.scalars + index, value.to(tl.float64), sem="relaxed")


def add_to_totals(item: Item, first: Values, nodes: Nodes, terms: Several) -> None:
    """Sum each of the `terms` over the nodes, and add the sums to the phase's totals from number `first` on."""
    # This loop is not unrolled, since each reduction in a kernel's text ties up registers for all of its run.
    for k in range(len(terms)):
        term = terms[0]
        for other in tl.static_range(1, len(terms)):
            term = tl.where(k == other, terms[other], term)
        add_to_scalar(item, TOTALS + first + k, tl.sum(tl.where(nodes.mask, term, 0.0)))


def total(item: Item, number: Values) -> Values:
    """Return one of the totals that the parts of the last phase have added up."""
    return scalar(item, TOTALS + number)
