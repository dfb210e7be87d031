"""Hessian products and solves on the slopes φ*'' that the last transform stored."""

from typing import NamedTuple

import numpy as np

from .atomics import FINISHED, NEXT, STOP, add, claim, finish, post, read, wait
from .compiler import built_with
from .lanes import WIDTH, load, spread, store, total


class Slopes(NamedTuple):
    """The columns that each group kept: its candidate set. float32 halves the memory that a product reads."""

    spans: np.ndarray  # (B, groups, 2): where a group's columns begin and end
    columns: np.ndarray  # (B, groups · room)
    values: np.ndarray  # (B, groups · room · 8)
    complete: np.ndarray  # (B,): False if they did not all fit
    room: int  # columns per group, on average


class Trip(NamedTuple):
    """The operands and results of `Backend.round_trip`."""

    v: np.ndarray  # (B, m)
    offset: np.ndarray  # (B, n)
    scale: np.ndarray  # (B, n)
    there: np.ndarray  # (B, n)
    back: np.ndarray  # (B, parts, m)


class System(NamedTuple):
    """The Newton system of `solver.hessian`."""

    slopes: Slopes
    trip: Trip
    b: np.ndarray  # (B, m)
    vectors: np.ndarray  # (6, B, m), named below
    boards: np.ndarray  # (B, BOARD), for products


DIAGONAL, INVERSE, RESIDUAL, SOLUTION, DIRECTION, IMAGE = range(6)


def round_trips(thread: int, tickets: np.ndarray, slopes: Slopes, trip: Trip, active: np.ndarray) -> None:
    while True:
        item, part = divmod(add(tickets, NEXT, 1), trip.back.shape[1])
        if item >= len(active):
            return
        if active[item]:
            _trip_part(slopes, trip, item, part)


@built_with(forceinline=False)
def _trip_part(slopes: Slopes, trip: Trip, item: int, part: int) -> None:
    groups, parts = slopes.spans.shape[1], trip.back.shape[1]
    columns, values, v, back = slopes.columns[item], slopes.values[item], trip.v[item], trip.back[item, part]
    for j in range(len(back)):
        back[j] = 0.0
    for group in range(groups * part // parts, groups * (part + 1) // parts):
        first, last = np.uint64(slopes.spans[item, group, 0]), np.uint64(slopes.spans[item, group, 1])
        there = spread(0.0)
        for place in range(first, last):
            there += load(values, place) * v[columns[place]]
        store(trip.there[item], group, there)
        u = (there + load(trip.offset[item], group)) * load(trip.scale[item], group)
        for place in range(first, last):
            back[columns[place]] += total(u * load(values, place))


def help_product(system: System, item: int) -> None:
    while True:
        part = claim(system.boards[item])
        if part < 0:
            return
        _trip_part(system.slopes, system.trip, item, part)
        finish(system.boards[item])


def solve_all(
    thread: int, tickets: np.ndarray, system: System, accuracy: np.ndarray, most_steps: int, unsolved: np.ndarray
) -> None:
    """Solve the items that this thread draws, and then help with the others."""
    while True:
        item = add(tickets, NEXT, 1)
        if item >= len(unsolved):
            break
        if unsolved[item]:
            unsolved[item] = not solve(tickets, system, item, accuracy[item, 0], most_steps)
        add(tickets, FINISHED, 1)
    while system.trip.back.shape[1] > 1 and read(tickets, FINISHED) < len(unsolved) and not read(tickets, STOP):
        for item in range(len(unsolved)):
            help_product(system, item)


@built_with(inline="always")
def solve(tickets: np.ndarray, system: System, item: int, accuracy: float, most_steps: int) -> bool:
    """`solver.linear.conjugate_gradients` for one item."""
    vectors, b, back = system.vectors, system.b[item], system.trip.back[item]
    diagonal, inverse, residual = vectors[DIAGONAL, item], vectors[INVERSE, item], vectors[RESIDUAL, item]
    solution, direction, image = vectors[SOLUTION, item], vectors[DIRECTION, item], vectors[IMAGE, item]
    tiles, goal, previous = len(b) // WIDTH, 0.0, 1.0
    for tile in range(tiles):
        store(solution, tile, spread(0.0))
        store(direction, tile, spread(0.0))
    for step in range(most_steps + 1):
        errors = norms = curvatures = spread(0.0)
        for tile in range(tiles):
            errors += abs(load(residual, tile))
            norms += load(residual, tile) * load(residual, tile) * load(inverse, tile)
        error, norm = total(errors), total(norms)
        goal = accuracy * error if step == 0 else goal
        if error <= goal or step == most_steps or read(tickets, STOP):
            return error <= goal
        for tile in range(tiles):
            turned = load(residual, tile) * load(inverse, tile) + norm / previous * load(direction, tile)
            store(direction, tile, turned)
            store(system.trip.v[item], tile, load(b, tile) * turned)
        post(system.boards[item], len(back))
        help_product(system, item)
        wait(system.boards[item], tickets)
        for tile in range(tiles):
            value = load(diagonal, tile) * load(direction, tile)
            for part in range(len(back)):
                value -= load(b, tile) * load(back[part], tile)
            store(image, tile, value)
            curvatures += value * load(direction, tile)
        if not total(curvatures) > 0:
            break
        length, previous = norm / total(curvatures), norm
        for tile in range(tiles):
            store(solution, tile, load(solution, tile) + length * load(direction, tile))
            store(residual, tile, load(residual, tile) - length * load(image, tile))
    return False
