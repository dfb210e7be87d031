"""The arrays that all kernels work on, and how a program reads and writes them.

An item's n rows and m columns are its *nodes*, numbered in that order. A *tile* is TILE nodes of one side, down a
block of pairs, with a list of the other side's nodes that may matter to it. Lists are read along it, in chunks.
"""

from typing import Any, NamedTuple

import triton.language as tl

from ...core.control import SolverState
from ...core.residuals import Residuals, RowSums
from ...core.stopping import StopCriteria
from ...core.tuning import SECANT_LINKS
from ...formulas import Several, Values

# Chosen per kernel; see `compiler.kernel`.
phi: Any = None  # the divergence
metric: Any = None
MATRIX = False  # whether costs are read from a matrix
QUADRATIC = False
AXES = 0  # in few dimensions, a power of two that holds them; else 0
FLOORED = False  # whether far pairs are out of the plan
ROUGH = False  # whether there is a way in float32

TILE = 32
CHUNK = 32
BLOCK = 512  # nodes to a part of the work on vectors
DIRECT_POINTS = 4096
INFINITY = float("inf")

# A node's fields. The first are those of an `Iterate`, where a column has its echo in the conjugate's place.
POTENTIAL, BEST_PROFIT, Z, MASS, SLOPE, CONJUGATE, COST = range(7)
SCHUR = CONJUGATE
WEIGHT, MOVE_COST, NEIGHBOUR_COST, IS_OUTLIER = range(7, 11)
OFFER = 11  # the potential, or -inf without weight
SQUARE = 12  # half the squared length of its rough point
PEAK = 13  # its top, as its list measures heights
SPAN, SERVED = 14, 15  # how far below its top its plan last reached; how far its tile's list does
BASE, LACKED = 16, 17  # g before a step; at a block's first column, the mass that the block lacks
# Conjugate gradients. A row has its scale on the diagonal, and how far it follows as its solution.
DIAGONAL, REDUCED, RESIDUAL, PRECONDITIONED, SOLUTION, DIRECTION, HELD = range(18, 25)
SENT, RECEIVED = 25, 26  # in a Hessian product
DEMAND, ADDED, PARTNER = 27, 28, 29
EXTRA_SLOPE, ROOM, FIELDS = PARTNER + SECANT_LINKS, PARTNER + 2 * SECANT_LINKS, PARTNER + 3 * SECANT_LINKS

# An item's state: the records of `rules`, and then single numbers.
CRITERIA_SIZE, STATE_SIZE, RESIDUALS_SIZE, ROW_SUMS_SIZE = (
    len(each._fields) for each in (StopCriteria, SolverState, Residuals, RowSums)
)
CRITERIA, STATE = 0, CRITERIA_SIZE
WHOLE, EPSILON, IS_ROUGH, LAST_STEP = range(STATE + STATE_SIZE, STATE + STATE_SIZE + 4)  # Σ b, ..., when to pause
PASSES, PRODUCTS, ROUGH_PAIRS, EXACT_PAIRS = range(LAST_STEP + 1, LAST_STEP + 5)
PHASE, IS_LINKING, IS_RETRY, IS_HELD, IS_SOLVED = range(EXACT_PAIRS + 1, EXACT_PAIRS + 6)
LENGTH, DERIVATIVE, DISTANCE, NOISE, ENTRIES = range(IS_SOLVED + 1, IS_SOLVED + 6)
GOAL, NORM, CURVATURE, RATIO, TURNS = range(ENTRIES + 1, ENTRIES + 6)
RESIDUALS = TURNS + 1
ROW_SUMS = RESIDUALS + RESIDUALS_SIZE
TALLY, TALLIES = ROW_SUMS + ROW_SUMS_SIZE, 16  # what the parts of a phase add up
SCALARS_SIZE = TALLY + TALLIES

# A list's entry in `Job.lists`. Its frame is two nodes, or -1 for the origin; see `pairs`.
START, COUNT, CENTRE, REFERENCE, IS_PENDING = range(5)
LIST_SIZE = 5

# `Job.facts`. Numbers travel in a tensor: Triton would round floats to float32, and rebuild for some integers.
ITEMS, ROWS, COLUMNS, DIMENSION, CREW, LIST_ROOM, RUN, ITEM_STRIDE, ROW_STRIDE, COLUMN_STRIDE = range(10)
MIN_EXPONENT, ORIGIN, ROW_SOFTNESS, COLUMN_SOFTNESS, TRANSFORM_TOL, PHI_AT_ZERO, DROPPED_MASS = range(10, 17)


class Job(NamedTuple):
    points: Values  # (B, nodes, d); or the costs (B, n, m), with any strides
    rough: Values  # the points from one centre, in float32
    nodes: Values  # (FIELDS, B, nodes)
    scalars: Values  # (B, STATE_SIZE)
    # The lists of the rows' tiles, and then for links those of all tiles.
    lists: Values  # (B, lists, LIST_SIZE)
    members: Values  # (B, nodes + lists · room): every node, and then each list's own
    bases: Values  # likewise, in float32: their heights from the list's centre
    outer: Values  # (programs, nodes): the list of a run of tiles
    facts: Values


class At(NamedTuple):
    """A program's item: its sizes, and where its arrays begin."""

    item: Values
    n: Values
    m: Values
    d: Values
    room: Values
    row_tiles: Values
    plane: Values  # from one field to the next
    points: Values
    rough: Values
    nodes: Values
    scalars: Values
    lists: Values
    members: Values
    bases: Values
    facts: Values


def locate(job: Job) -> At:
    """Each item has a crew of programs with consecutive numbers."""
    n, m, d, room = (
        size(job.facts, ROWS),
        size(job.facts, COLUMNS),
        size(job.facts, DIMENSION),
        size(job.facts, LIST_ROOM),
    )
    item, row_tiles = (tl.program_id(0) // size(job.facts, CREW)).to(tl.int64), pieces(n, TILE)
    lists = 2 * row_tiles + pieces(m, TILE)
    first_point, first_member = (
        item * tl.load(job.facts + ITEM_STRIDE).to(tl.int64),
        item * (n + m) + item * lists * room,
    )
    return At(
        item,
        n,
        m,
        d,
        room,
        row_tiles,
        size(job.facts, ITEMS).to(tl.int64) * (n + m),
        job.points + first_point,
        job.rough + first_point,
        job.nodes + item * (n + m),
        job.scalars + item * SCALARS_SIZE,
        job.lists + item * lists * LIST_SIZE,
        job.members + first_member,
        job.bases + first_member,
        job.facts,
    )


def size(facts: Values, name: Values) -> Values:
    return tl.load(facts + name).to(tl.int32)


def fact(at: At, name: Values) -> Values:
    return tl.load(at.facts + name)


def pieces(count: Values, length: Values) -> Values:
    return (count + length - 1) // length


def cut(at: At, number: Values, length: Values) -> tuple[Values, Values]:
    """The first node of a piece, and the end of its side. The rows' pieces come first, and then the columns'."""
    of_rows = pieces(at.n, length)
    is_row = number < of_rows
    return tl.where(is_row, number * length, at.n + (number - of_rows) * length), tl.where(is_row, at.n, at.n + at.m)


class Nodes(NamedTuple):
    """Past the end of their side, the last one is repeated."""

    index: Values
    inside: Values


def nodes_of(index: Values, end: Values) -> Nodes:
    return Nodes(tl.minimum(index, end - 1), index < end)


def read(at: At, field: Values, nodes: Nodes) -> Values:
    return tl.load(at.nodes + field * at.plane + nodes.index)


def weight_of(at: At, nodes: Nodes) -> Values:
    return tl.where(nodes.inside, read(at, WEIGHT, nodes), 0.0)


def write(at: At, field: Values, nodes: Nodes, values: Values) -> None:
    tl.debug_barrier()  # other threads may have yet to read the old values
    tl.store(at.nodes + field * at.plane + nodes.index, values, nodes.inside)


def add(at: At, field: Values, nodes: Nodes, values: Values) -> None:
    tl.atomic_add(at.nodes + field * at.plane + nodes.index, values.to(tl.float64), nodes.inside, sem="relaxed")


def get(at: At, name: Values) -> Values:
    return tl.load(at.scalars + name)


def record(at: At, first: Values, count: Values) -> Several:
    values: Several = (get(at, first),)
    for k in tl.static_range(1, count):
        values += (get(at, first + k),)
    return values


def put(at: At, first: Values, values: Several) -> None:
    """One thread stores a single number and all load it. They must agree on it, or they would branch apart."""
    tl.debug_barrier()
    for k in tl.static_range(len(values)):
        tl.store(at.scalars + first + k, values[k])
    tl.debug_barrier()


def count_up(at: At, name: Values, value: Values) -> None:
    tl.atomic_add(at.scalars + name, value.to(tl.float64), sem="relaxed")


def tally(at: At, first: Values, nodes: Nodes, terms: Several) -> None:
    """In a loop, since each sum in a kernel's text ties up registers for all of its run."""
    for k in range(len(terms)):
        term = terms[0]
        for other in tl.static_range(1, len(terms)):
            term = tl.where(k == other, terms[other], term)
        count_up(at, TALLY + first + k, tl.sum(tl.where(nodes.inside, term, 0.0)))
