"""All the arrays that a descent works on, and their indices. One `Job` serves a batch while it is being solved."""

from typing import NamedTuple

import numpy as np

from ..passes.actions import MatvecOperands, TransformOutputs
from ..passes.links import LinkArrays
from ..passes.traversal import PassInputs, Scratch
from .elimination import Factor

# An opcode tells the kernel what to do with each item: begin a descent, resume one that has paused, solve a linear
# system that is already set up, or do one matvec.
BEGIN, RESUME, SOLVE_SYSTEM, MATVEC = range(4)

# These index `Job.tasks`. The last three have the address 0 until an item needs them.
TRANSFORM_TASK, REDUCE_COLUMNS_TASK, MATVEC_TASK, REDUCE_MATVEC_TASK, NEWTON_STEP_TASK, DESCENT_TASK = range(6)
RECOMPUTED_MATVEC_TASK, LINK_TASK, SECANT_STEP_TASK = range(6, 9)

# The descent's task takes a number in place of a part: these flags, plus its limit on passes times PASS_LIMIT_UNIT.
IS_FIRST, WITH_GRADIENTS, PASS_LIMIT_UNIT = 1, 2, 4

# These index `Job.columns`: the column fields of an `Iterate`, those of a `Sensitivity`, and two earlier values of g.
# The last two stay zero unless the transport is partial. IS_CAPPED is then 1 for a capped column.
COLUMN_FIELDS = 12
G, COLUMN_MASS, COLUMN_SLOPE, COLUMN_SCHUR = range(4)
MOVE_COST, NEIGHBOUR_COST, IS_OUTLIER, PROXIMAL_WEIGHT = range(4, 8)
G_AT_START, G_BEFORE_STEP, SLACK, IS_CAPPED = range(8, COLUMN_FIELDS)

# These index `Job.vectors`. The first three begin as in a `LinearSystem`, with its right-hand side as the residual.
CG_VECTORS = 6
DIAGONAL, PRECONDITIONER, RESIDUAL, SOLUTION, DIRECTION, TEMPORARY = range(CG_VECTORS)

# These index an item's `Job.work`.
PASSES, MATVECS = range(2)


class LinkSide(NamedTuple):
    """What the pass that finds one side's links takes. The columns are the rows of the transposed problem."""

    inputs: PassInputs
    scratch: Scratch
    links: LinkArrays


class SecantArrays(NamedTuple):
    """What secant steps need. The arrays are empty until an item takes one."""

    rows: LinkSide
    columns: LinkSide
    factor: Factor  # with one graph for each thread


class Job(NamedTuple):
    inputs: PassInputs
    scratch: Scratch
    transform: TransformOutputs  # its rows are the row fields of the present iterate
    matvec: MatvecOperands
    secant: SecantArrays
    columns: np.ndarray  # (COLUMN_FIELDS, B, m)
    vectors: np.ndarray  # (CG_VECTORS, B, m)
    # These three are (B, fields), and hold each item's `StopCriteria`, `SolverState` and `Residuals`.
    criteria: np.ndarray
    states: np.ndarray
    residuals: np.ndarray
    running_sums: np.ndarray  # (B, 16 · 8): a tile for each of the `RowSums` or `ColumnSums`, and then their totals
    work: np.ndarray  # (B, 2)
    solved: np.ndarray  # (B,): whether CG met its tolerance on the last linear system
    slots: np.ndarray  # (B, SLOT_SIZE): the job slots of the worker pool
    tasks: np.ndarray  # the addresses of the compiled tasks
    inverse_rho: float  # the columns' 1 / ρ
    dropped_mass: float  # as in `Problem`
