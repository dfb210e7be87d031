"""What a descent does with a block of nodes: move g, measure the result, and pose and solve the Newton system.

Conjugate gradients are preconditioned by the diagonal and by runs of neighbouring columns, in careful steps too.
"""

import triton.language as tl

from ...core.control import AVERAGING, SECANT, SolverState
from ...core.links import clip_move, link_demand, link_supply
from ...core.newton import damping, relaxation
from ...core.penalty import target_mass
from ...core.residuals import SLOPE_ROUNDING, Residuals, RowSums, column_terms, row_terms
from ...core.stopping import StopCriteria
from ...core.tuning import DIAGONAL_SHIFT
from ...formulas import Values, maximum, where
from .job import (
    ADDED,
    AXES,
    BASE,
    BEST_PROFIT,
    BLOCK,
    COLUMN_SOFTNESS,
    CONJUGATE,
    COST,
    CRITERIA,
    CRITERIA_SIZE,
    DEMAND,
    DIAGONAL,
    DIRECTION,
    DISTANCE,
    EPSILON,
    FLOORED,
    HELD,
    INFINITY,
    IS_HELD,
    IS_OUTLIER,
    IS_ROUGH,
    LACKED,
    MASS,
    MIN_EXPONENT,
    MOVE_COST,
    NEIGHBOUR_COST,
    OFFER,
    PEAK,
    POTENTIAL,
    PRECONDITIONED,
    RATIO,
    RECEIVED,
    REDUCED,
    RESIDUAL,
    RESIDUALS,
    RESIDUALS_SIZE,
    ROOM,
    ROUGH,
    ROW_SOFTNESS,
    ROW_SUMS,
    ROW_SUMS_SIZE,
    SCHUR,
    SENT,
    SLOPE,
    SOLUTION,
    SPAN,
    STATE,
    STATE_SIZE,
    TILE,
    TRANSFORM_TOL,
    WEIGHT,
    At,
    Nodes,
    Z,
    fact,
    get,
    nodes_of,
    phi,
    pieces,
    read,
    record,
    tally,
    weight_of,
    write,
)
from .links import fetch, partner_of, send
from .pairs import shared_base

ROUNDING = 2.0**-24
# Sums of slopes in float32 may be off by this share, which the diagonal must outweigh.
ROUGH_DAMPING = 4 * ROUNDING
# A run of k neighbouring columns moves as one about RUN_GAIN √k times as easily as its diagonal says.
RUN_GAIN = 0.3
LONG_RUN = 256


def criteria_of(at: At) -> StopCriteria:
    return StopCriteria(*record(at, CRITERIA, CRITERIA_SIZE))


def state_of(at: At) -> SolverState:
    return SolverState(*record(at, STATE, STATE_SIZE))


def residuals_of(at: At) -> Residuals:
    return Residuals(*record(at, RESIDUALS, RESIDUALS_SIZE))


def _deficit(at: At, columns: Nodes) -> Values:
    return target_mass(read(at, POTENTIAL, columns), fact(at, COLUMN_SOFTNESS)) - read(at, MASS, columns)


def _zero(at: At, field: Values, nodes: Nodes) -> None:
    write(at, field, nodes, tl.zeros((BLOCK,), tl.float64))


def _offer(at: At, nodes: Nodes, potential: Values) -> None:
    offer = where(read(at, WEIGHT, nodes) > 0, potential, -INFINITY)
    write(at, OFFER, nodes, offer)
    tl.store(at.members + nodes.index, nodes.index, nodes.inside)
    if ROUGH:
        tl.store(at.bases + nodes.index, shared_base(at, nodes, offer), nodes.inside)


def move(at: At, columns: Nodes) -> None:
    """Take g a distance along the step, ready for its transform."""
    step, distance = read(at, tl.where(get(at, IS_HELD) > 0, HELD, SOLUTION), columns), get(at, DISTANCE)
    g = read(at, BASE, columns) + where(distance > 0, distance * step, 0.0)
    write(at, POTENTIAL, columns, g)
    _offer(at, columns, g)
    for field in range(MASS, SCHUR + 1):
        _zero(at, field, columns)


def sum_rows(at: At, rows: Nodes) -> None:
    """Tally the `RowSums`, and then how far float32 may have moved the dual."""
    a, peak_density = weight_of(at, rows), phi.density(read(at, Z, rows))
    fields = read(at, POTENTIAL, rows), read(at, BEST_PROFIT, rows), peak_density
    sums = read(at, MASS, rows), read(at, SLOPE, rows), read(at, CONJUGATE, rows), read(at, COST, rows)
    tally(at, 0, rows, row_terms(a, fields + sums, get(at, EPSILON), fact(at, ROW_SOFTNESS)))
    size = tl.abs(read(at, PEAK, rows)) + read(at, SPAN, rows)
    tally(at, ROW_SUMS_SIZE, rows, (ROUNDING * a * read(at, MASS, rows) * size,))


def sum_lack(at: At, columns: Nodes, first: Values) -> None:
    tl.store(at.nodes + LACKED * at.plane + first, tl.sum(weight_of(at, columns) * _deficit(at, columns)))


def sum_columns(at: At, columns: Nodes, first: Values) -> None:
    """Tally the `ColumnSums`."""
    b, earlier = weight_of(at, columns), (first - at.n) // BLOCK
    lacking = tl.cumsum(b * _deficit(at, columns), 0)
    for group in range(pieces(earlier, BLOCK)):
        blocks = nodes_of(group * BLOCK + tl.arange(0, BLOCK), earlier)
        lacking += tl.sum(tl.load(at.nodes + LACKED * at.plane + at.n + blocks.index * BLOCK, blocks.inside, 0.0))
    fields = read(at, POTENTIAL, columns), read(at, MASS, columns), read(at, SLOPE, columns), read(at, SCHUR, columns)
    sensitivity = read(at, MOVE_COST, columns), read(at, NEIGHBOUR_COST, columns), read(at, IS_OUTLIER, columns), 0 * b
    rows, inverse_rho = RowSums(*record(at, ROW_SUMS, ROW_SUMS_SIZE)), fact(at, COLUMN_SOFTNESS)
    softness, accuracy = inverse_rho + fact(at, ROW_SOFTNESS), fact(at, TRANSFORM_TOL)
    terms = column_terms(
        b, fields + (lacking, 0 * b), sensitivity, rows, get(at, EPSILON), inverse_rho, softness, accuracy
    )
    tally(at, 0, columns, terms)


def urge_rows(at: At, rows: Nodes) -> None:
    write(at, DEMAND, rows, link_supply(read(at, MASS, rows)))
    _offer(at, rows, read(at, POTENTIAL, rows))
    _zero(at, ADDED, rows)


def urge_columns(at: At, columns: Nodes) -> None:
    """Their lists are to reach as far as a typical row's."""
    residuals = residuals_of(at)
    write(
        at,
        DEMAND,
        columns,
        link_demand(state_of(at), residuals, criteria_of(at), _deficit(at, columns), read(at, MASS, columns)),
    )
    if FLOORED:
        write(
            at,
            SPAN,
            columns,
            maximum(get(at, EPSILON) * (phi.exponent(residuals.peak_density) - fact(at, MIN_EXPONENT)), 0.0),
        )
    _zero(at, ADDED, columns)


def _steepness(at: At, nodes: Nodes) -> Values:
    return read(at, SLOPE, nodes) + where(state_of(at).step_type == SECANT, read(at, ADDED, nodes), 0.0)


def pose_rows(at: At, rows: Nodes) -> None:
    pivot = _steepness(at, rows) + get(at, EPSILON) * fact(at, ROW_SOFTNESS) * read(at, MASS, rows)
    write(at, DIAGONAL, rows, where(pivot > 0, read(at, WEIGHT, rows) / pivot, 0.0))
    _zero(at, RECEIVED, rows)
    _zero(at, SOLUTION, rows)


def pose_columns(at: At, columns: Nodes) -> None:
    """An averaging step is its own solution."""
    b, g, deficit = read(at, WEIGHT, columns), read(at, POTENTIAL, columns), _deficit(at, columns)
    state, epsilon, inverse_rho = state_of(at), get(at, EPSILON), fact(at, COLUMN_SOFTNESS)
    ground = epsilon * inverse_rho * target_mass(g, inverse_rho) + damping(
        state, residuals_of(at), criteria_of(at), epsilon, deficit
    )
    ground += where(get(at, IS_ROUGH) > 0, ROUGH_DAMPING, DIAGONAL_SHIFT) * read(at, SLOPE, columns)
    diagonal = b * (_steepness(at, columns) + ground)
    reduced = diagonal - (1 - SLOPE_ROUNDING) * b * b * read(at, SCHUR, columns)
    solution = 0 * b
    if state.step_type == AVERAGING:
        solution = relaxation(state) / epsilon * (read(at, POTENTIAL, Nodes(columns.index - at.n, columns.inside)) - g)
    write(at, BASE, columns, g)
    write(at, DIAGONAL, columns, diagonal)
    write(at, REDUCED, columns, maximum(reduced, 0.0))
    write(at, SOLUTION, columns, solution)
    _zero(at, DIRECTION, columns)
    write(at, RESIDUAL, columns, b * deficit)


def precondition(at: At, columns: Nodes) -> None:
    """Tallies the residual's two norms."""
    tl.debug_barrier()
    residual = where(columns.inside, read(at, RESIDUAL, columns), 0.0)
    reduced = where(columns.inside, read(at, REDUCED, columns), 0.0)
    moves = residual / reduced
    if AXES > 0:
        moves += _as_one(residual, reduced, TILE) + _as_one(residual, reduced, LONG_RUN)
    moves = where(reduced > 0, moves, 0.0)
    write(at, PRECONDITIONED, columns, moves)
    tally(at, 0, columns, (tl.abs(residual), residual * moves))


def _as_one(residual: Values, reduced: Values, length: Values) -> Values:
    deficit = tl.sum(tl.reshape(residual, (BLOCK // length, length)), 1, keep_dims=True)
    stiffness = tl.sum(tl.reshape(reduced, (BLOCK // length, length)), 1, keep_dims=True)
    moves = deficit / stiffness * (RUN_GAIN * length**0.5)
    return tl.reshape(tl.broadcast_to(moves, (BLOCK // length, length)), (BLOCK,))


def turn(at: At, columns: Nodes, secant: Values) -> None:
    """Send the next direction to the rows. Tallies its curvature on the diagonal."""
    direction = read(at, PRECONDITIONED, columns) + get(at, RATIO) * read(at, DIRECTION, columns)
    sent = read(at, WEIGHT, columns) * direction
    write(at, DIRECTION, columns, direction)
    write(at, SENT, columns, sent)
    _zero(at, RECEIVED, columns)
    tally(at, 0, columns, (read(at, DIAGONAL, columns) * direction * direction,))
    if secant:
        send(at, columns, sent)


def follow(at: At, rows: Nodes) -> None:
    write(at, SOLUTION, rows, read(at, SOLUTION, rows) + get(at, RATIO) * read(at, SENT, rows))
    _zero(at, RECEIVED, rows)


def advance(at: At, columns: Nodes, secant: Values) -> None:
    """Go along the direction."""
    direction, back, length = read(at, DIRECTION, columns), read(at, RECEIVED, columns), get(at, RATIO)
    if secant:
        back += fetch(at, columns)
    image = read(at, DIAGONAL, columns) * direction - read(at, WEIGHT, columns) * back
    write(at, SOLUTION, columns, read(at, SOLUTION, columns) + length * direction)
    write(at, RESIDUAL, columns, read(at, RESIDUAL, columns) - length * image)


def settle(at: At, columns: Nodes, secant: Values) -> None:
    """Tally the dual's slope along the solution, and along that held back within the room of the columns' links."""
    solution, rise = read(at, SOLUTION, columns), read(at, WEIGHT, columns) * _deficit(at, columns)
    tally(at, 0, columns, (rise * solution,))
    if secant:
        held = clip_move(solution, (_limit(at, columns, 0), _limit(at, columns, 1), _limit(at, columns, 2)))
        write(at, HELD, columns, held)
        tally(at, 1, columns, (rise * held,))


def _limit(at: At, columns: Nodes, k: Values) -> Values:
    rows = partner_of(at, columns, k)
    a = read(at, WEIGHT, rows)
    return read(at, ROOM + k, columns) + where(a > 0, read(at, SOLUTION, rows) / a, 0.0)
