"""The Newton system of `solver.hessian` for one item: posed, multiplied by and solved."""

import numpy as np

from ...core.control import SolverState
from ...core.links import clip_move, link_demand, link_supply
from ...core.newton import damping, forcing
from ...core.penalty import target_mass
from ...core.residuals import SLOPE_ROUNDING, Residuals
from ...core.stopping import StopCriteria
from ...core.tuning import DIAGONAL_SHIFT, MAX_CG_ITERATIONS, SECANT_LINKS
from .actions import ROW_MASS, ROW_SLOPE, F
from .atomics import STOP, read
from .compiler import built_with
from .crew import share
from .elimination import factorise, substitute
from .graph import list_edges
from .job import (
    ADDING_PRODUCT,
    COLUMN_MASS,
    COLUMN_SCHUR,
    COLUMN_SLOPE,
    DIAGONAL,
    DIRECTION,
    FIRST,
    IMAGE,
    INVERSE,
    LINKING,
    MULTIPLYING,
    PROXIMAL_WEIGHT,
    RECOMPUTING,
    RESIDUAL,
    SOLUTION,
    G,
    Job,
)
from .lanes import WIDTH, Lanes, fixed, gather, load, spread, store, total, where
from .links import carry
from .sums import pieces

LOOKING_AHEAD = False  # chosen per kernel: whether steps are careful
CRITERIA_SIZE, STATE_SIZE, RESIDUALS_SIZE = (len(each._fields) for each in (StopCriteria, SolverState, Residuals))


@built_with(no_cpython_wrapper=True)
def find_step(job: Job, thread: int, tickets: np.ndarray, item: int, most: int) -> None:
    """The task that poses the system of an item's next step and solves it.

    Given the `most` products, the system is posed already, and the aim's `tol` holds the accuracy.
    """
    criteria, state = (
        StopCriteria(*fixed(job.criteria[item], CRITERIA_SIZE)),
        SolverState(*fixed(job.states[item], STATE_SIZE)),
    )
    if not most:
        _pose(job, thread, tickets, item, state, Residuals(*fixed(job.residuals[item], RESIDUALS_SIZE)), criteria)
    job.solved[item] = _solve(
        job, thread, tickets, item, criteria.tol if most else forcing(state), most if most else MAX_CG_ITERATIONS
    )
    if LOOKING_AHEAD:
        _hold_back(job, item)


def deficit_of(job: Job, item: int, tile: int) -> Lanes:
    g, columns = load(job.columns[G, item], tile), job.columns
    lent = load(columns[PROXIMAL_WEIGHT, item], tile) * (g - load(columns[FIRST, item], tile))
    return target_mass(g, job.inverse_rho) - load(columns[COLUMN_MASS, item], tile) - lent


@built_with(inline="always")
def _pose(
    job: Job,
    thread: int,
    tickets: np.ndarray,
    item: int,
    state: SolverState,
    residuals: Residuals,
    criteria: StopCriteria,
) -> None:
    """Fill in the rows' scales, the diagonal, the residual and the preconditioner."""
    pairs, rows, columns, vectors = job.pairs, job.transform.rows, job.columns, job.vectors
    epsilon, scale = pairs.epsilon[item], job.trip.scale[item]
    for group in range(len(scale) // WIDTH):  # the pivots, for now
        softness = epsilon * pairs.inverse_rho * load(rows[ROW_MASS, item], group)
        store(scale, group, load(rows[ROW_SLOPE, item], group) + softness)
        store(job.trip.offset[item], group, spread(0.0))
    for tile in range(columns.shape[2] // WIDTH):
        b, deficit, slope = (
            load(pairs.b[item], tile),
            deficit_of(job, item, tile),
            load(columns[COLUMN_SLOPE, item], tile),
        )
        wanted = target_mass(load(columns[G, item], tile), job.inverse_rho)
        softness = epsilon * (job.inverse_rho * wanted + load(columns[PROXIMAL_WEIGHT, item], tile))
        ground = softness + damping(state, residuals, criteria, epsilon, deficit) + DIAGONAL_SHIFT * slope
        reduced = b * (slope + ground - (1 - SLOPE_ROUNDING) * b * load(columns[COLUMN_SCHUR, item], tile))
        store(vectors[DIAGONAL, item], tile, b * (slope + ground))
        store(vectors[RESIDUAL, item], tile, b * deficit)
        if LOOKING_AHEAD:
            store(vectors[INVERSE, item], tile, b * ground)  # for `_factor_links`
            store(
                job.care.columns.links.demand[item],
                tile,
                link_demand(state, residuals, criteria, deficit, load(columns[COLUMN_MASS, item], tile)),
            )
        else:
            store(vectors[INVERSE, item], tile, where(reduced > 0, 1 / reduced, 0.0))
    if LOOKING_AHEAD:
        _look_ahead(job, thread, tickets, item)
    for group in range(len(scale) // WIDTH):
        store(scale, group, where(load(scale, group) > 0, load(pairs.a[item], group) / load(scale, group), 0.0))


def _look_ahead(job: Job, thread: int, tickets: np.ndarray, item: int) -> None:
    rows, columns = job.care.rows, job.care.columns
    for group in range(job.pairs.last_group):
        store(job.care.follow[item], group, spread(0.0))
        store(rows.links.demand[item], group, link_supply(load(job.transform.rows[ROW_MASS, item], group)))
        weighted = load(job.pairs.a[item], group) > 0
        store(columns.pairs.g[item], group, where(weighted, load(job.transform.rows[F, item], group), -np.inf))
    share(job, thread, tickets, item, job.boards[item], job.tasks[LINKING], rows.pairs.parts + columns.pairs.parts)
    _factor_links(job, thread, item)
    job.work[item, 0] += 2


def _factor_links(job: Job, thread: int, item: int) -> None:
    """Add the links to the system that `_pose` has begun, and factor their graph."""
    pairs, vectors, rows, columns, graph = job.pairs, job.vectors, job.care.rows, job.care.columns, job.care.factor
    a, b, added, ground = pairs.a[item], pairs.b[item], vectors[IMAGE, item], graph.ground[thread]
    for tile in range(len(b) // WIDTH):
        store(added, tile, spread(0.0))
    carry(columns.links, rows.links, item, b, job.trip.scale[item])
    carry(rows.links, columns.links, item, a, added)
    for i in range(len(a)):
        ground[i] = a[i] * pairs.epsilon[item] * pairs.inverse_rho * job.transform.rows[ROW_MASS, item, i]
    for j in range(len(b)):
        vectors[DIAGONAL, item, j] += b[j] * added[j]
        ground[len(a) + j] = vectors[INVERSE, item, j]

    factorise(graph, thread, list_edges(rows.links, columns.links, item, graph, thread))


@built_with(forceinline=False)
def multiply(job: Job, thread: int, tickets: np.ndarray, item: int) -> None:
    """The job's trip."""
    stored = job.transform.slopes.complete[item]
    task = job.tasks[MULTIPLYING if stored else RECOMPUTING]
    share(job, thread, tickets, item, job.boards[item], task, job.pairs.parts)
    share(job, thread, tickets, item, job.boards[item], job.tasks[ADDING_PRODUCT], pieces(job.trip.back))
    job.work[item, 1] += 1


@built_with(inline="always")
def _solve(job: Job, thread: int, tickets: np.ndarray, item: int, accuracy: float, most: int) -> bool:
    """`solver.linear.conjugate_gradients`. Returns whether it reached `accuracy` in `most` steps."""
    vectors, b, back = job.vectors, job.pairs.b[item], job.trip.back.totals[item]
    diagonal, residual, solution = vectors[DIAGONAL, item], vectors[RESIDUAL, item], vectors[SOLUTION, item]
    direction, image = vectors[DIRECTION, item], vectors[IMAGE, item]
    tiles, goal, previous = len(b) // WIDTH, 0.0, 1.0
    for tile in range(tiles):
        store(solution, tile, spread(0.0))
        store(direction, tile, spread(0.0))
    for step in range(most + 1):
        errors = norms = curvatures = spread(0.0)
        for tile in range(tiles):
            errors += abs(load(residual, tile))
            store(image, tile, load(residual, tile) * load(vectors[INVERSE, item], tile))
        goal = accuracy * total(errors) if step == 0 else goal
        if total(errors) <= goal or step == most or read(tickets, STOP):
            return total(errors) <= goal
        if LOOKING_AHEAD:
            substitute(job.care.factor, thread, residual, image)
        for tile in range(tiles):
            norms += load(residual, tile) * load(image, tile)
        for tile in range(tiles):
            turned = load(image, tile) + total(norms) / previous * load(direction, tile)
            store(direction, tile, turned)
            store(job.trip.v[item], tile, load(b, tile) * turned)
        if LOOKING_AHEAD:
            _links_to_rows(job, item)
        multiply(job, thread, tickets, item)
        if LOOKING_AHEAD:
            _links_to_columns(job, item)
        for tile in range(tiles):
            store(image, tile, load(diagonal, tile) * load(direction, tile) - load(b, tile) * load(back, tile))
            curvatures += load(image, tile) * load(direction, tile)
        if not total(curvatures) > 0:
            break
        length, previous = total(norms) / total(curvatures), total(norms)
        for tile in range(tiles):
            store(solution, tile, load(solution, tile) + length * load(direction, tile))
            store(residual, tile, load(residual, tile) - length * load(image, tile))
        if LOOKING_AHEAD:
            follow = job.care.follow[item]
            for group in range(job.pairs.last_group):
                store(follow, group, load(follow, group) + length * load(job.trip.there[item], group))
    return False


def _hold_back(job: Job, item: int) -> None:
    """Keep the solution of a careful step within the room of the columns' links, if it still ascends then."""
    partners, room = job.care.columns.links.partners[item], job.care.columns.links.room[item]
    a, follow = job.pairs.a[item], job.care.follow[item]
    solution, held, rise = job.vectors[SOLUTION, item], job.vectors[IMAGE, item], spread(0.0)
    for group in range(len(a) // WIDTH):
        store(follow, group, where(load(a, group) > 0, load(follow, group) / load(a, group), 0.0))
    for tile in range(len(held) // WIDTH):
        for k in range(SECANT_LINKS):
            store(room[k], tile, load(room[k], tile) + gather(follow, load(partners[k], tile)))
        limits = load(room[0], tile), load(room[1], tile), load(room[2], tile)
        store(held, tile, clip_move(load(solution, tile), limits))
        rise += load(job.pairs.b[item], tile) * deficit_of(job, item, tile) * load(held, tile)
    if total(rise) > 0:
        for tile in range(len(held) // WIDTH):
            store(solution, tile, load(held, tile))


def _links_to_rows(job: Job, item: int) -> None:
    offset = job.trip.offset[item]
    for group in range(len(offset) // WIDTH):
        store(offset, group, spread(0.0))
    carry(job.care.columns.links, job.care.rows.links, item, job.trip.v[item], offset)


def _links_to_columns(job: Job, item: int) -> None:
    trip, u = job.trip, job.trip.there[item]
    for group in range(len(u) // WIDTH):
        store(u, group, (load(u, group) + load(trip.offset[item], group)) * load(trip.scale[item], group))
    carry(job.care.rows.links, job.care.columns.links, item, u, trip.back.totals[item])
