"""The Newton system of `solver.hessian` for one item: posed, multiplied by and solved."""

import numpy as np

from ...rules.course import CAREFUL, Aim, Course
from ...rules.measures import SLOPE_ROUNDING, Findings, target
from ...rules.step import AHEAD, LEAST_DAMPING, damping, held_back, supply, urge
from .actions import ROW_MASS, ROW_SLOPE, F
from .atomics import STOP, read
from .compiler import built_with
from .crew import perform, share
from .elimination import substitute
from .job import (
    ADDING_PRODUCT,
    COLUMN_ECHO,
    COLUMN_MASS,
    COLUMN_SLOPE,
    DIAGONAL,
    DIRECTION,
    FACTORING,
    IMAGE,
    INVERSE,
    LINKING,
    MULTIPLYING,
    RECOMPUTING,
    RESIDUAL,
    SOLUTION,
    G,
    Job,
)
from .lanes import WIDTH, Lanes, gather, load, spread, store, total, where
from .links import carry
from .sums import pieces


def lack_of(job: Job, item: int, tile: int) -> Lanes:
    return target(load(job.columns[G, item], tile), job.inverse_rho) - load(job.columns[COLUMN_MASS, item], tile)


@built_with(inline="always")
def pose(job: Job, thread: int, tickets: np.ndarray, item: int, course: Course, found: Findings, aim: Aim) -> None:
    """Fill in the rows' scales, the diagonal, the residual and the preconditioner."""
    pairs, rows, columns, vectors = job.pairs, job.transform.rows, job.columns, job.vectors
    epsilon, scale = pairs.epsilon[item], job.trip.scale[item]
    for group in range(len(scale) // WIDTH):  # the pivots, for now
        softness = epsilon * pairs.inverse_rho * load(rows[ROW_MASS, item], group)
        store(scale, group, load(rows[ROW_SLOPE, item], group) + softness)
        store(job.trip.offset[item], group, spread(0.0))
    for tile in range(columns.shape[2] // WIDTH):
        b, lack, slope = load(pairs.b[item], tile), lack_of(job, item, tile), load(columns[COLUMN_SLOPE, item], tile)
        softness = epsilon * job.inverse_rho * (lack + load(columns[COLUMN_MASS, item], tile))
        ground = softness + damping(course, found, aim, epsilon, lack) + LEAST_DAMPING * slope
        reduced = b * (slope + ground - (1 - SLOPE_ROUNDING) * b * load(columns[COLUMN_ECHO, item], tile))
        store(vectors[DIAGONAL, item], tile, b * (slope + ground))
        store(vectors[RESIDUAL, item], tile, b * lack)
        if course.manner == CAREFUL:
            store(vectors[INVERSE, item], tile, b * ground)  # for FACTORING
            store(
                job.care.columns.links.urge[item],
                tile,
                urge(course, found, lack, load(columns[COLUMN_MASS, item], tile)),
            )
        else:
            store(vectors[INVERSE, item], tile, where(reduced > 0, 1 / reduced, 0.0))
    if course.manner == CAREFUL:
        _look_ahead(job, thread, tickets, item)
    for group in range(len(scale) // WIDTH):
        store(scale, group, where(load(scale, group) > 0, load(pairs.a[item], group) / load(scale, group), 0.0))


@built_with(inline="always")
def _look_ahead(job: Job, thread: int, tickets: np.ndarray, item: int) -> None:
    rows, columns = job.care.rows, job.care.columns
    for group in range(job.pairs.last_group):
        store(job.care.follow[item], group, spread(0.0))
        store(rows.links.urge[item], group, supply(load(job.transform.rows[ROW_MASS, item], group)))
        weighted = load(job.pairs.a[item], group) > 0
        store(columns.pairs.g[item], group, where(weighted, load(job.transform.rows[F, item], group), -np.inf))
    share(job, thread, tickets, item, job.boards[item], job.tasks[LINKING], rows.pairs.parts + columns.pairs.parts)
    perform(job.tasks[FACTORING], job, thread, tickets, item, 0)
    job.work[item, 0] += 2


@built_with(forceinline=False)
def multiply(job: Job, thread: int, tickets: np.ndarray, item: int) -> None:
    """The job's trip."""
    stored = job.transform.slopes.complete[item]
    task = job.tasks[MULTIPLYING if stored else RECOMPUTING]
    share(job, thread, tickets, item, job.boards[item], task, job.pairs.parts)
    share(job, thread, tickets, item, job.boards[item], job.tasks[ADDING_PRODUCT], pieces(job.trip.back))
    job.work[item, 1] += 1


@built_with(forceinline=False)
def solve(job: Job, thread: int, tickets: np.ndarray, item: int, careful: bool, accuracy: float, most: int) -> bool:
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
        if careful:
            substitute(job.care.factor, thread, residual, image)
        for tile in range(tiles):
            norms += load(residual, tile) * load(image, tile)
        for tile in range(tiles):
            turned = load(image, tile) + total(norms) / previous * load(direction, tile)
            store(direction, tile, turned)
            store(job.trip.v[item], tile, load(b, tile) * turned)
        if careful:
            _links_to_rows(job, item)
        multiply(job, thread, tickets, item)
        if careful:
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
        for group in range(job.pairs.last_group * careful):
            store(
                job.care.follow[item],
                group,
                load(job.care.follow[item], group) + length * load(job.trip.there[item], group),
            )
    return False


def hold_back(job: Job, item: int) -> None:
    """Keep the solution of a careful step within the room of the columns' links, if it still ascends then."""
    partners, room = job.care.columns.links.partners[item], job.care.columns.links.room[item]
    a, follow = job.pairs.a[item], job.care.follow[item]
    solution, held, rise = job.vectors[SOLUTION, item], job.vectors[IMAGE, item], spread(0.0)
    for group in range(len(a) // WIDTH):
        store(follow, group, where(load(a, group) > 0, load(follow, group) / load(a, group), 0.0))
    for tile in range(len(held) // WIDTH):
        for k in range(AHEAD):
            store(room[k], tile, load(room[k], tile) + gather(follow, load(partners[k], tile)))
        limits = load(room[0], tile), load(room[1], tile), load(room[2], tile)
        store(held, tile, held_back(load(solution, tile), limits))
        rise += load(job.pairs.b[item], tile) * lack_of(job, item, tile) * load(held, tile)
    for tile in range(len(held) // WIDTH * (total(rise) > 0)):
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
