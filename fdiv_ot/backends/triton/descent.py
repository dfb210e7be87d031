"""`solver.descent` as one persistent kernel, which never asks the host for a decision.

An item's work comes in *phases*, which `decisions` lists. A phase consists of independent *parts*: tiles, supertiles
or blocks. Any of the item's programs may claim a part from the item's *work counters*. The program that finishes the
last part chooses the next phase and resets the counters. So no program ever waits for one that has not started, as it
would at a barrier across the grid.

The phases' work is in `line_search`, `boxes`, `transform`, `links` and `newton_system`.
"""

import triton.language as tl

from ...core.control import SECANT
from ...formulas import Values
from .boxes import list_candidates
from .compiler import noinline
from .decisions import (
    BEGIN,
    CG_MATVEC,
    CG_SETUP,
    CG_UPDATE,
    DONE,
    FIND_LINKS,
    LIST_CANDIDATES,
    MOVE,
    PREPARE_LINKS,
    SUM_COLUMNS,
    SUM_ROWS,
    TRANSFORM,
    next_phase,
)
from .item import (
    Item,
    ceil_div,
    int_parameter,
    item_number,
    item_of,
    nodes_below,
    parameter,
    part_bounds,
    scalar,
    set_scalar,
    state_of,
)
from .layout import (
    FLOAT32_PAIRS,
    FLOAT64_PAIRS,
    IN_FLOAT32,
    IS_LINKING,
    MATVECS,
    NEXT_PHASE,
    PASSES,
    PAUSE_WORK,
    SUPERTILE_CAPACITY,
    TILES_PER_SUPERTILE,
    TOTALS,
    TOTALS_SIZE,
    WORK_PER_VISIT,
    Buffers,
)
from .line_search import move_potential, sum_block_deficit, sum_column_terms, sum_row_terms
from .links import find_links, prepare_column_links, prepare_row_links
from .newton_system import matvec_tile, prepare_iteration, set_up_columns, set_up_rows, updated_vectors
from .transform import transform_tile
from .tuning import FLOAT64_VISITS, MAX_POLLS, PASSES_PER_LAUNCH
from .variant import BLOCK, BOX_AXES, HAS_FLOAT32, TILE

# An item has two work counters, each on a cache line of its own. The first holds PHASES times the unclaimed parts less
# one, plus the phase, so that one atomic operation gives a program both. The second holds the unfinished ones less one.
UNCLAIMED, UNFINISHED, COUNTERS_SIZE = 0, 16, 32
PHASES = 16
# DONE has more parts than there can be programs, so that every program claims one and learns of the end.
DONE_PARTS = 2**30


def descend(buffers: Buffers, work_counters: Values) -> None:
    """Maximise each item's semi-dual by steps g += length · ε v, until it stops or has done its PAUSE_WORK.

    `work_counters` (B, COUNTERS_SIZE) must be zeros, which stand for the one part of BEGIN.
    """
    number, polls = item_number(buffers), tl.zeros((), tl.int32)
    counters = work_counters + number * COUNTERS_SIZE
    while polls < MAX_POLLS:
        # An acquiring operation empties the cache that the programs of a multiprocessor share, so a poll is relaxed.
        claim = tl.atomic_add(counters + UNCLAIMED, 0, sem="relaxed")
        if claim >= 0:
            claim = tl.atomic_add(counters + UNCLAIMED, -PHASES, sem="acquire")
        polls += 1
        if claim >= 0:
            tl.debug_barrier()  # all threads must see the memory that the claiming thread has acquired
            phase, part = (claim % PHASES).to(tl.int32), (claim // PHASES).to(tl.int32)
            polls = tl.where(phase == DONE, MAX_POLLS, 0)
            if phase != DONE:
                item = item_of(buffers, number)  # in the loop, or all that follows from it would be held in registers
                room = tl.program_id(0).to(tl.int64) * int_parameter(item.parameters, SUPERTILE_CAPACITY)
                _run_part(item, buffers.supertile_lists + room, phase, part)
                tl.debug_barrier()
                if tl.atomic_add(counters + UNFINISHED, -1) == 0:
                    tl.debug_barrier()
                    _start_phase(item, counters, next_phase(item, phase))


def _work_done(item: Item) -> Values:
    """Return the item's work so far, in launches."""
    visits = scalar(item, FLOAT32_PAIRS) + FLOAT64_VISITS * scalar(item, FLOAT64_PAIRS)
    passes = scalar(item, PASSES) + scalar(item, MATVECS)
    return visits * parameter(item, WORK_PER_VISIT) + passes * (1 / PASSES_PER_LAUNCH)


def _start_phase(item: Item, counters: Values, phase: Values) -> None:
    """Zero the totals, and set the work counters, which releases the waiting programs. A pause is a phase DONE."""
    work = _work_done(item)
    if (phase == DONE) | (work > scalar(item, PAUSE_WORK)):
        set_scalar(item, NEXT_PHASE, phase)
        set_scalar(item, PAUSE_WORK, work + 1)
        phase = tl.full((), DONE, tl.int32)
    last = _count_parts(item, phase).to(tl.int64) - 1
    tl.debug_barrier()
    tl.store(item.scalars + TOTALS + tl.arange(0, TOTALS_SIZE), 0.0)
    tl.atomic_xchg(counters + UNFINISHED, last, sem="relaxed")
    tl.debug_barrier()  # all threads must be done with the scalars before one of them releases the next phase
    tl.atomic_xchg(counters + UNCLAIMED, last * PHASES + phase, sem="release")


def _works_on_tiles(phase: Values) -> Values:
    return (phase == TRANSFORM) | (phase == CG_MATVEC) | (phase == FIND_LINKS)


def _skips_rows(phase: Values) -> Values:
    """Return whether the phase works on blocks of columns only."""
    return (phase == MOVE) | (phase == SUM_COLUMNS) | (phase == CG_UPDATE)


def _count_parts(item: Item, phase: Values) -> Values:
    on_tiles = _works_on_tiles(phase)
    supertile = int_parameter(item.parameters, TILES_PER_SUPERTILE) * TILE
    length = tl.where(phase == LIST_CANDIDATES, supertile, tl.where(on_tiles, TILE, BLOCK))
    skips_columns = (on_tiles | (phase == LIST_CANDIDATES)) & (scalar(item, IS_LINKING) == 0)
    row_parts = tl.where(_skips_rows(phase), 0, ceil_div(item.n, length))
    parts = row_parts + tl.where(skips_columns, 0, ceil_div(item.m, length))
    return tl.where(phase == DONE, DONE_PARTS, parts)


def _run_part(item: Item, supertile_list: Values, phase: Values, part: Values) -> None:
    is_secant, in_float32 = state_of(item).step_type == SECANT, scalar(item, IN_FLOAT32) > 0
    if phase == LIST_CANDIDATES:
        if BOX_AXES > 0:
            list_candidates(item, supertile_list, part)
    elif _works_on_tiles(phase):
        if in_float32 if HAS_FLOAT32 else False:  # a constant False keeps the branch from being compiled
            _run_tile(item, phase, part, is_secant, tl.float32)
        else:
            _run_tile(item, phase, part, is_secant, tl.float64)
    elif phase != BEGIN:
        _run_block(item, phase, part + tl.where(_skips_rows(phase), ceil_div(item.n, BLOCK), 0), is_secant)


def _run_tile(item: Item, phase: Values, number: Values, is_secant: Values, dtype: Values) -> None:
    if phase == TRANSFORM:
        transform_tile(item, number, dtype)
    elif phase == FIND_LINKS:
        find_links(item, number, dtype)
    else:  # CG_MATVEC
        matvec_tile(item, number, is_secant, dtype)


@noinline
def _run_block(item: Item, phase: Values, number: Values, is_secant: Values) -> None:
    """Do the phase's work on one block. The blocks of the columns follow those of the rows."""
    first, end = part_bounds(item, number, BLOCK)
    nodes = nodes_below(first + tl.arange(0, BLOCK), end)
    if first < item.n:
        if phase == SUM_ROWS:
            sum_row_terms(item, nodes)
        elif phase == PREPARE_LINKS:
            prepare_row_links(item, nodes)
        else:  # CG_SETUP
            set_up_rows(item, nodes)
    elif phase == CG_UPDATE:
        prepare_iteration(item, nodes, updated_vectors(item, nodes, is_secant), is_secant)
    elif phase == CG_SETUP:
        prepare_iteration(item, nodes, set_up_columns(item, nodes), is_secant)
    elif phase == MOVE:
        move_potential(item, nodes)
    elif phase == SUM_ROWS:
        sum_block_deficit(item, nodes, first)
    elif phase == SUM_COLUMNS:
        sum_column_terms(item, nodes, first)
    else:  # PREPARE_LINKS
        prepare_column_links(item, nodes)
