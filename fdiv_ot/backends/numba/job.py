"""All the arrays that a descent works on. One `Job` serves a batch for as long as it is being solved."""

from typing import NamedTuple

import numpy as np

from .actions import Transform, Trip
from .elimination import Factor
from .links import Links
from .walk import Pairs, Scratch

# Errands: what the kernel is to do with each item.
BEGIN, RESUME, SOLVE, MULTIPLY = range(4)
# Tasks. Those from RECOMPUTING on have the address 0 until an item needs them.
TRANSFORMING, ADDING_COLUMNS, MULTIPLYING, ADDING_PRODUCT, STEPPING, RECOMPUTING, LINKING, STEPPING_CAREFULLY = range(8)
# The rows of `Job.columns`: the column fields of an `Iterate`, the stakes, and g at first and before a step.
G, COLUMN_MASS, COLUMN_SLOPE, COLUMN_SCHUR, MOVE_COST, NEIGHBOUR_COST, IS_OUTLIER, PROXIMAL_WEIGHT, FIRST, BASE = range(
    10
)
# The rows of `Job.vectors`, for conjugate gradients.
DIAGONAL, INVERSE, RESIDUAL, SOLUTION, DIRECTION, IMAGE = range(6)


class Side(NamedTuple):
    """The rows, or the columns as the rows of the transposed problem, for finding their links."""

    pairs: Pairs
    scratch: Scratch
    links: Links


class Care(NamedTuple):
    """What careful steps need. It is empty until an item takes one."""

    rows: Side
    columns: Side
    follow: np.ndarray  # (B, n): how far the rows fall as the columns take the solution, times their weights
    factor: Factor  # with a slot for each thread


class Job(NamedTuple):
    pairs: Pairs
    scratch: Scratch
    transform: Transform  # its rows are the result
    trip: Trip
    care: Care
    columns: np.ndarray  # (10, B, m)
    vectors: np.ndarray  # (6, B, m)
    # (B, fields): those of `rules`
    criteria: np.ndarray
    states: np.ndarray
    residuals: np.ndarray
    tallies: np.ndarray  # (B, 128): lanes in which terms are added up
    work: np.ndarray  # (B, 2): counts of passes over the pairs, and of Hessian products
    solved: np.ndarray  # (B,): whether the last linear system was
    boards: np.ndarray  # (B, BOARD)
    tasks: np.ndarray  # their addresses
    inverse_rho: float  # of the columns
    dropped_mass: float
