"""The device memory of one problem: its `Buffers`, and the index of every field in them.

The host fills and reads the buffers in `workspace` and `backend`, and the kernels through the functions in `item`.
"""

from itertools import count
from typing import NamedTuple

from ...core.control import SolverState
from ...core.residuals import ColumnSums, Residuals, RowSums
from ...core.stopping import StopCriteria
from ...core.tuning import SECANT_LINKS
from ...formulas import Values

INFINITY = float("inf")


class Buffers(NamedTuple):
    """The first argument of every kernel on pairs. Its tensors are float64 unless a comment says otherwise.

    There is one list *slot* for each tile of rows, which holds its candidates for the plan. One more slot for each
    tile of either side follows, which holds its candidates for links.
    """

    points: Values  # (B, n + m, d); or the costs (B, n, m), with any strides
    points32: Values  # (B, n + m, d), float32: the points less their mean
    fields: Values  # (FIELDS, B, n + m): the numbers of each node
    scalars: Values  # (B, SCALARS_SIZE): the numbers of each item
    list_headers: Values  # (B, slots, HEADER_SIZE), int32
    candidates: Values  # (B, n + m + slots · capacity), int32: every node in order, and then the room of each slot
    base_profits: Values  # the same shape, float32: each candidate's base profit, as `pairs` defines it
    supertile_lists: Values  # (programs, capacity), int32: each program's room for the candidates of a supertile
    parameters: Values  # the numbers that all items share


# ---- Indices into `Buffers.fields`

# These are the row fields of an `Iterate`, in its order. A column has only POTENTIAL, MASS, SLOPE and SCHUR.
POTENTIAL, BEST_PROFIT, Z, MASS, SLOPE, CONJUGATE, COST = range(7)
SCHUR = CONJUGATE
WEIGHT = 7  # a_i or b_j
MOVE_COST, NEIGHBOUR_COST, IS_OUTLIER = range(8, 11)  # a column's `Sensitivity`
MASKED_POTENTIAL = 11  # the potential, or -inf for a node without weight, which is then in no pair
HALF_SQUARE = 12  # half the squared length of the node's point, less the mean point
FRAME_BEST_PROFIT = 13  # a row's best profit in the frame and the precision of its last transform
SPAN = 14  # the node's span at the last transform
LIST_SPAN = 15  # at a tile's first node: the largest span for which the tile's candidates are complete
START_POTENTIAL = 16  # g before the present step
BLOCK_DEFICIT = 17  # at a block's first column: the block's Σ b · deficit

# These hold the Newton system and the vectors of conjugate gradients, as `newton_system` defines them.
DIAGONAL = 18  # D
SCHUR_DIAGONAL = 19  # the diagonal of S
RESIDUAL, PRECONDITIONED, SOLUTION, DIRECTION = range(20, 24)  # r, M⁻¹ r, v and p
IMAGE, RIGHT_SIDE = BEST_PROFIT, FRAME_BEST_PROFIT  # S p and b · deficit, in fields that otherwise only rows have
OPERAND = 24  # the vector that W multiplies on the columns, and that Wᵀ multiplies on the rows
PRODUCT = 25  # where the products with the other side's operand are added up
# Rows use two of the columns' fields for numbers of their own.
ROW_SCALE = DIAGONAL  # as in `LinearSystem`
ROW_PRODUCT = DIRECTION  # W times the columns' operand, without the offset and the links

DEMAND = 26  # the node's `link_demand` or `link_supply`
LINK_SLOPE = 27  # what all links at the node add to its SLOPE
# Each of these is the first of SECANT_LINKS fields, which are those of `Links`.
PARTNER = 28
EXTRA_SLOPE = PARTNER + SECANT_LINKS
FIELDS = EXTRA_SLOPE + SECANT_LINKS


# ---- Indices into `Buffers.scalars`


class TrialStep(NamedTuple):
    """The step that the line search is trying."""

    length: Values  # 1 for the full step
    derivative: Values  # the directional derivative of the dual along the full step
    scale: Values  # g moves by this times the solution v: the length times the ε at which v was found


class CgState(NamedTuple):
    """The scalars of conjugate gradients."""

    goal: Values  # the L1 norm of the residual at which the system counts as solved
    norm: Values  # rᵀ M⁻¹ r
    beta: Values
    iterations: Values  # on the present system
    diagonal_curvature: Values  # uᵀ D u, for u = M⁻¹ r
    derivative: Values  # of the dual along v


CRITERIA_SIZE, STATE_SIZE, RESIDUALS_SIZE, ROW_SUMS_SIZE, COLUMN_SUMS_SIZE = (
    len(record._fields) for record in (StopCriteria, SolverState, Residuals, RowSums, ColumnSums)
)
CRITERIA = 0  # the `StopCriteria`
STATE = CRITERIA + CRITERIA_SIZE  # the `SolverState`
_index = count(STATE + STATE_SIZE)
TOTAL_B = next(_index)  # Σ b
EPSILON = next(_index)  # the ε of the present iterate, which the state's ε replaces when a step is tried
IN_FLOAT32 = next(_index)  # 1 while pairs are evaluated in float32
PAUSE_WORK = next(_index)  # the launch ends once its work, in launches, exceeds this, even if the descent has not
PASSES, MATVECS = next(_index), next(_index)  # as in `DescentResult.work`
FLOAT32_PAIRS, FLOAT64_PAIRS = next(_index), next(_index)  # the pairs visited
NEXT_PHASE = next(_index)  # after a launch, the phase to go on with; it is BEGIN before the first, and after a failure
IS_ACCEPTED = next(_index)  # 1 if a fused solve may return the item's result
IS_LINKING = next(_index)  # 1 while candidates are listed for links, and while links are found
IS_RETRY = next(_index)  # 1 while a transform is repeated for the tiles whose lists were too short
IS_SOLVED = next(_index)  # 1 if conjugate gradients met their goal
TRIAL_STEP = next(_index)
STEP_LENGTH, STEP_DERIVATIVE, STEP_SCALE = TRIAL_STEP, next(_index), next(_index)  # the `TrialStep`
DUAL_NOISE = next(_index)  # how far rounding in float32 may have moved the dual
ENTRIES = next(_index)  # the number of pairs in the plan
CG_STATE = next(_index)
CG_GOAL, CG_NORM, CG_BETA, CG_ITERATIONS, CG_DIAGONAL_CURVATURE, CG_DERIVATIVE = range(CG_STATE, CG_STATE + 6)
CG_CURVATURE, CG_ALPHA = CG_DERIVATIVE + 1, CG_DERIVATIVE + 2  # pᵀ S p and α, which follow the `CgState`
RESIDUALS = CG_ALPHA + 1  # the `Residuals` of the last accepted iterate
ROW_SUMS = RESIDUALS + RESIDUALS_SIZE  # the `RowSums` of the present one
# The parts of a phase add their results to these totals, which are zeroed before each phase.
TOTALS, TOTALS_SIZE = ROW_SUMS + ROW_SUMS_SIZE, 16
SCALARS_SIZE = TOTALS + TOTALS_SIZE + TOTALS % 2  # an even size keeps every item's scalars aligned to 16 bytes

# ---- Indices into `Buffers.list_headers`

# The first four are as in `pairs.Candidates`. The last is 1 if the list was too short for the last transform.
START, COUNT, CENTRE, REFERENCE, IS_TOO_SHORT = range(5)
HEADER_SIZE = 5

# ---- Indices into `Buffers.parameters`

# These travel in a tensor, because Triton would round float arguments to float32, and rebuild for some integers.
ITEMS, ROWS, COLUMNS, DIMENSION, PROGRAMS_PER_ITEM, LIST_CAPACITY, TILES_PER_SUPERTILE = range(7)
ITEM_STRIDE, ROW_STRIDE, COLUMN_STRIDE = range(7, 10)  # of `Buffers.points`
MIN_EXPONENT, ORIGIN, ROW_INVERSE_RHO, COLUMN_INVERSE_RHO, TRANSFORM_TOL, PHI_AT_ZERO, DROPPED_MASS = range(10, 17)
CEILING, SUPERTILE_CAPACITY = 17, 18
WORK_PER_VISIT = 19  # the share of a launch that one visit of a pair takes
PARAMETERS_SIZE = 20
