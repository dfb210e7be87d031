"""`solver.descent` as one kernel, in which each item has a crew of programs and the host is never asked.

An item's work comes in *phases*, each of some parts that any of its programs may claim. Whichever finishes the last
part decides what comes next, by `rules`, and posts that. So no program waits for one that has not started.
"""

import triton.language as tl

from ...core.control import SECANT
from ...formulas import Values
from .boxes import list_run
from .compiler import apart
from .decisions import (
    ADVANCING,
    ENDED,
    LINKING,
    LISTING,
    MEASURING,
    MOVING,
    MULTIPLYING,
    POSING,
    SETTLING,
    STARTING,
    SUMMING,
    TRANSFORMING,
    TURNING,
    URGING,
    decide,
)
from .job import (
    AXES,
    BLOCK,
    CREW,
    IS_LINKING,
    IS_ROUGH,
    PHASE,
    ROUGH,
    RUN,
    TALLIES,
    TALLY,
    TILE,
    At,
    Job,
    cut,
    get,
    locate,
    nodes_of,
    pieces,
    put,
    size,
)
from .links import find_links
from .rows import multiply, transform
from .vectors import (
    advance,
    follow,
    move,
    pose_columns,
    pose_rows,
    precondition,
    settle,
    state_of,
    sum_columns,
    sum_lack,
    sum_rows,
    turn,
    urge_columns,
    urge_rows,
)

# An item's board holds the last part not yet claimed, and those unfinished less one, each on a cache line of its own.
UNCLAIMED, UNFINISHED, BOARD = 0, 16, 32


def run(job: Job, boards: Values) -> None:
    """Boards of zeros start each item, or resume it."""
    board, phase = boards + tl.program_id(0) // size(job.facts, CREW) * BOARD, tl.zeros((), tl.int32)
    while phase != ENDED:
        part = tl.atomic_add(board + UNCLAIMED, -1)
        if part >= 0:
            tl.debug_barrier()  # what one thread has acquired, all see
            at = locate(job)  # anew, or all that follows from it would be held in registers
            phase = get(at, PHASE).to(tl.int32)
            if phase != ENDED:
                _work(at, job.outer + tl.program_id(0).to(tl.int64) * (at.n + at.m), phase, part.to(tl.int32))
                tl.debug_barrier()
                if tl.atomic_add(board + UNFINISHED, -1) == 0:
                    tl.debug_barrier()
                    _post(at, board, decide(at, phase))


def _post(at: At, board: Values, phase: Values) -> None:
    tl.debug_barrier()
    tl.store(at.scalars + TALLY + tl.arange(0, TALLIES), 0.0)
    put(at, PHASE, (phase,))
    last = _parts(at, phase).to(tl.int64) - 1
    tl.atomic_xchg(board + UNFINISHED, last)
    tl.atomic_xchg(board + UNCLAIMED, last)


def _on_tiles(phase: Values) -> Values:
    return (phase == TRANSFORMING) | (phase == MULTIPLYING) | (phase == LINKING)


def _on_columns(at: At, phase: Values) -> Values:
    """Whether a phase on blocks of nodes leaves out the rows."""
    plain = (phase == ADVANCING) & (state_of(at).step_type != SECANT)
    return (phase == MOVING) | (phase == MEASURING) | (phase == TURNING) | (phase == SETTLING) | plain


def _parts(at: At, phase: Values) -> Values:
    on_tiles = _on_tiles(phase)
    length = tl.where(phase == LISTING, size(at.facts, RUN) * TILE, tl.where(on_tiles, TILE, BLOCK))
    on_rows = (on_tiles | (phase == LISTING)) & (get(at, IS_LINKING) == 0)
    parts = tl.where(_on_columns(at, phase), 0, pieces(at.n, length)) + tl.where(on_rows, 0, pieces(at.m, length))
    return tl.where(phase == ENDED, 2**30, parts)


def _work(at: At, outer: Values, phase: Values, part: Values) -> None:
    secant, rough = state_of(at).step_type == SECANT, get(at, IS_ROUGH) > 0
    if phase == LISTING:
        if AXES > 0:
            list_run(at, outer, part)
    elif _on_tiles(phase):
        if rough if ROUGH else False:  # so that only the one branch is built
            _on_tile(at, phase, part, secant, tl.float32)
        else:
            _on_tile(at, phase, part, secant, tl.float64)
    elif phase != STARTING:
        _on_block(at, phase, part + tl.where(_on_columns(at, phase), pieces(at.n, BLOCK), 0), secant)


def _on_tile(at: At, phase: Values, number: Values, secant: Values, real: Values) -> None:
    if phase == TRANSFORMING:
        transform(at, number, real)
    elif phase == LINKING:
        find_links(at, number, real)
    else:
        multiply(at, number, secant, real)


@apart
def _on_block(at: At, phase: Values, number: Values, secant: Values) -> None:
    first, end = cut(at, number, BLOCK)
    nodes = nodes_of(first + tl.arange(0, BLOCK), end)
    if first < at.n:
        if phase == SUMMING:
            sum_rows(at, nodes)
        elif phase == URGING:
            urge_rows(at, nodes)
        elif phase == POSING:
            pose_rows(at, nodes)
        else:
            follow(at, nodes)
    elif phase == TURNING:
        turn(at, nodes, secant)
    elif (phase == ADVANCING) | (phase == POSING):
        if phase == ADVANCING:
            advance(at, nodes, secant)
        else:
            pose_columns(at, nodes)
        precondition(at, nodes)
    elif phase == MOVING:
        move(at, nodes)
    elif phase == SUMMING:
        sum_lack(at, nodes, first)
    elif phase == MEASURING:
        sum_columns(at, nodes, first)
    elif phase == URGING:
        urge_columns(at, nodes)
    else:
        settle(at, nodes, secant)
