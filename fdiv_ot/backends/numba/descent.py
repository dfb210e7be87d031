"""The driver's plain Newton steps and stages, taken item by item with no Python between them.

`solver.driver` and `solver.newton` say what the steps mean, and take over whatever is left unfinished here.
"""

import math
from typing import NamedTuple

import numpy as np

from ..root import LOG_TARGET_LIMIT, row_target
from ..rules import (
    AVERAGING_GAIN,
    CUT,
    FIRST_CAUTION,
    LEAST_DIAGONAL,
    MOST_PRODUCTS,
    PATIENCE,
    SHORTEST,
    STAGE_TOL,
    cooled,
    damping,
    forcing,
    is_ascent,
    next_caution,
    relaxation,
)
from .actions import Transform
from .atomics import FINISHED, NEXT, STOP, add, claim, finish, post, read, wait
from .compiler import built_with
from .elementary import expm1
from .lanes import WIDTH, Lanes, load, minimum, spread, store, total, where
from .slopes import DIAGONAL, INVERSE, RESIDUAL, SOLUTION, System, help_product, solve
from .walk import Pairs, Scratch, phi, walk_part

F, TOP, Z, ROW_MASS, ROW_SLOPE, ROW_CONJUGATE, ROW_COST = range(7)
G, COLUMN_MASS, COLUMN_SLOPE, COLUMN_ECHO = range(4)
LAST_EPSILON, MOST_DENSITY, STEPS, UNIT = range(4)

STEPPING = True  # chosen per kernel: False leaves just the first transform
# A step from this many times `tol` is likely the last, so its transform takes the gradients along.
LIKELY_LAST = 15


class Descent(NamedTuple):
    transform: Transform  # its rows, named above, are the result
    system: System
    boards: np.ndarray  # (B, BOARD), for transforms
    columns: np.ndarray  # (4, B, m), named above: g to start from, and then the result
    aims: np.ndarray  # (B, 4), named above; STEPS counts down
    inverse_rho: float  # of the columns
    # the rest of an `Aim`
    tol: float = 0.0
    most_error: float = 0.0
    gradients: bool = False
    symmetric: bool = False


def descend(thread: int, tickets: np.ndarray, pairs: Pairs, scratch: Scratch, active: np.ndarray, job: Descent) -> None:
    """Lead the items that this thread draws, and then help with the others."""
    while True:
        item = add(tickets, NEXT, 1)
        if item >= len(active):
            break
        if active[item]:
            _lead(thread, tickets, pairs, scratch, job, item)
        add(tickets, FINISHED, 1)
    while pairs.parts > 1 and read(tickets, FINISHED) < len(active) and not read(tickets, STOP):
        for item in range(len(active)):
            _help_transform(thread, tickets, pairs, scratch, job, item)
            help_product(job.system, item)


@built_with(inline="always")
def _lead(thread: int, tickets: np.ndarray, pairs: Pairs, scratch: Scratch, job: Descent, item: int) -> None:
    aim, caution, strain = job.aims[item], FIRST_CAUTION, 0  # `strain` counts the steps at this ε
    checked, length, dual, promise = False, 1.0, 0.0, 0.0  # of the last step; the dual and its slope before it
    averaging, before = job.symmetric, math.inf  # with the error before that step
    _move(pairs, job, item, 0.0)
    while not read(tickets, STOP):
        # Transform, with whoever helps.
        job.transform.slopes.complete[item] = True
        post(job.boards[item], pairs.parts)
        _help_transform(thread, tickets, pairs, scratch, job, item)
        wait(job.boards[item], tickets)
        error, reached, slope, top_density = _measure(pairs, job, item)
        if not STEPPING:
            return

        # Cut the last step if it was to be checked and the dual fell.
        epsilon = pairs.epsilon[item]
        if checked and length > 0 and not is_ascent(reached - dual, abs(dual) + epsilon):
            shorter = CUT * length if length > SHORTEST else 0.0
            _move(pairs, job, item, epsilon * (shorter - length))
            length = shorter
            continue
        if checked:
            caution = next_caution(caution, length, reached - dual, length * promise)

        # Stop if solved, or if the driver must take over.
        last = epsilon <= aim[LAST_EPSILON] or top_density > aim[MOST_DENSITY]
        if last and error <= job.tol and job.gradients and not job.transform.pulling[item]:
            job.transform.pulling[item], checked = True, False  # once more, for the gradients
            continue
        stuck = length == 0 or strain == PATIENCE or not job.transform.slopes.complete[item]
        if (last and error <= job.tol) or aim[STEPS] <= 0 or stuck or not error <= job.most_error:
            return

        # Take the next step, and perhaps cool.
        averaging, before = averaging and error <= AVERAGING_GAIN * before, error
        if averaging:
            _average(job, item, relaxation(strain) / epsilon)
        else:
            _pose(pairs, job, item, slope, caution, error)
            solve(tickets, job.system, item, forcing(job.tol, error), MOST_PRODUCTS)
        cooling = not last and error <= STAGE_TOL
        checked, length, dual = not (averaging or cooling), 1.0, reached
        promise = epsilon * _rise(pairs, job, item)
        if not math.isfinite(promise):
            return
        _move(pairs, job, item, epsilon)
        aim[STEPS], strain = aim[STEPS] - 1, strain + 1
        job.transform.pulling[item] = job.gradients and last and error < LIKELY_LAST * job.tol
        if cooling:
            pairs.epsilon[item], strain = cooled(epsilon, aim[LAST_EPSILON]), 0
            for group in range(pairs.last_group):
                store(pairs.z[item], group, spread(math.inf))


@built_with(inline="always")
def _help_transform(thread: int, tickets: np.ndarray, pairs: Pairs, scratch: Scratch, job: Descent, item: int) -> None:
    while True:
        part = claim(job.boards[item])
        if part < 0:
            return
        _clear(job.transform.columns[item, part])
        for quad in range(job.transform.flows.columns.shape[2] * job.transform.pulling[item]):
            _clear(job.transform.flows.columns[item, part, quad])
        walk_part(thread, tickets, pairs, scratch, job.transform, item, part)
        finish(job.boards[item])


def _clear(sums: np.ndarray) -> None:
    for j in range(len(sums)):
        sums[j, 0] = sums[j, 1] = sums[j, 2] = sums[j, 3] = 0.0


def _move(pairs: Pairs, job: Descent, item: int, length: float) -> None:
    g, step = job.columns[G, item], job.system.vectors[SOLUTION, item]
    for tile in range(len(g) // WIDTH):
        if length:
            store(g, tile, load(g, tile) + length * load(step, tile))
        store(pairs.g[item], tile, where(load(pairs.b[item], tile) > 0, load(g, tile), -math.inf))


def _measure(pairs: Pairs, job: Descent, item: int) -> tuple[float, float, float, float]:
    """Add up the parts. Returns the error, the dual, the mean slope and the mean top density."""
    rows, parts, columns = job.transform.rows, job.transform.columns[item], job.columns
    for j in range(parts.shape[1]):
        for field in range(3):
            value = 0.0
            for part in range(len(parts)):
                value += parts[part, j, field]
            columns[COLUMN_MASS + field, item, j] = value
    error = dual = slope = mass = top = spread(0.0)
    for group in range(pairs.first_group, pairs.last_group):
        a, f = load(pairs.a[item], group), load(rows[F, item], group)
        conjugate = pairs.epsilon[item] * load(rows[ROW_CONJUGATE, item], group)
        error += a * abs(_target(f, pairs.inverse_rho) - load(rows[ROW_MASS, item], group))
        dual += a * (_payoff(f, pairs.inverse_rho) - conjugate)
        slope += a * load(rows[ROW_SLOPE, item], group)
        mass += a * load(rows[ROW_MASS, item], group)
        top += a * phi.density(load(rows[Z, item], group))
    for tile in range(parts.shape[1] // WIDTH):
        error += load(pairs.b[item], tile) * abs(_lack(job, item, tile))
        dual += load(pairs.b[item], tile) * _payoff(load(columns[G, item], tile), job.inverse_rho)
    unit = job.aims[item, UNIT]
    return total(error) / unit, total(dual), total(slope) / unit, total(top) / total(mass)


def _pose(pairs: Pairs, job: Descent, item: int, slope: float, caution: float, error: float) -> None:
    """Fill in the Newton system."""
    epsilon, rows, columns, vectors = (pairs.epsilon[item], job.transform.rows, job.columns, job.system.vectors)
    for group in range(pairs.last_group):
        pivot = load(rows[ROW_SLOPE, item], group) + epsilon * pairs.inverse_rho * load(rows[ROW_MASS, item], group)
        store(job.system.trip.scale[item], group, where(pivot > 0, load(pairs.a[item], group) / pivot, 0.0))
    for tile in range(columns.shape[2] // WIDTH):
        b, lack = load(pairs.b[item], tile), _lack(job, item, tile)
        softness = epsilon * job.inverse_rho * (lack + load(columns[COLUMN_MASS, item], tile))
        diagonal = b * (load(columns[COLUMN_SLOPE, item], tile) + softness + damping(slope, caution, error, lack))
        reduced = diagonal - (1 - LEAST_DIAGONAL) * b * b * load(columns[COLUMN_ECHO, item], tile)
        store(vectors[DIAGONAL, item], tile, diagonal)
        store(vectors[INVERSE, item], tile, where(reduced > 0, 1 / reduced, 0.0))
        store(vectors[RESIDUAL, item], tile, b * lack)


def _average(job: Descent, item: int, length: float) -> None:
    """Put a step from g towards f in the solution's place."""
    f, g = job.transform.rows[F, item], job.columns[G, item]
    for tile in range(len(g) // WIDTH):
        store(job.system.vectors[SOLUTION, item], tile, length * (load(f, tile) - load(g, tile)))


def _rise(pairs: Pairs, job: Descent, item: int) -> float:
    """The dual's slope along the solution."""
    rise = spread(0.0)
    for tile in range(job.columns.shape[2] // WIDTH):
        rise += load(pairs.b[item], tile) * _lack(job, item, tile) * load(job.system.vectors[SOLUTION, item], tile)
    return total(rise)


def _lack(job: Descent, item: int, tile: int) -> Lanes:
    return _target(load(job.columns[G, item], tile), job.inverse_rho) - load(job.columns[COLUMN_MASS, item], tile)


def _target(potential: Lanes, inverse_rho: float) -> Lanes:
    return row_target(potential, 0.0, inverse_rho) if inverse_rho else spread(1.0)


def _payoff(potential: Lanes, inverse_rho: float) -> Lanes:
    return -expm1(minimum(-potential * inverse_rho, LOG_TARGET_LIMIT)) / inverse_rho if inverse_rho else potential
