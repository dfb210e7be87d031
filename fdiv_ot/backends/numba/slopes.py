"""Hessian products and solves on the slopes φ*'' that the last transform stored."""

from typing import NamedTuple

import numpy as np

from .lanes import WIDTH, load, spread, store, take_ticket, total


class Slopes(NamedTuple):
    """The tiles that each row kept: its candidate set. float32 halves the memory that a product reads."""

    spans: np.ndarray  # (B, n, 2): where a row's tiles begin and end
    tiles: np.ndarray  # (B, n · room)
    values: np.ndarray  # (B, n · room · 8)
    complete: np.ndarray  # (B,): False if they did not all fit
    room: int  # tiles per row, on average


def round_trips(
    thread: int,
    tickets: np.ndarray,
    slopes: Slopes,
    active: np.ndarray,
    v: np.ndarray,
    offset: np.ndarray,
    scale: np.ndarray,
    there: np.ndarray,
    back: np.ndarray,
) -> None:
    """`Backend.round_trip`, with one slice of `back` (B, parts, m) per task."""
    parts, n = back.shape[1], there.shape[1]
    while True:
        task = take_ticket(tickets)
        if task >= parts * len(active):
            return
        item, part = task // parts, task % parts
        if active[item]:
            for i in range(n * part // parts, n * (part + 1) // parts):
                there[item, i] = _row_trip(
                    slopes, item, i, v[item], offset[item, i], scale[item, i], back[item, part]
                )


def _row_trip(
    slopes: Slopes, item: int, i: int, v: np.ndarray, offset: float, scale: float, back: np.ndarray
) -> float:
    first, last = np.uint64(slopes.spans[item, i, 0]), np.uint64(slopes.spans[item, i, 1])
    tiles, values = slopes.tiles[item], slopes.values[item]
    sums = spread(0.0)
    for place in range(first, last):
        sums += load(values, place) * load(v, tiles[place])
    there = total(sums)
    u = (there + offset) * scale
    for place in range(first, last):
        store(back, tiles[place], load(back, tiles[place]) + u * load(values, place))
    return there


def solve(
    thread: int,
    tickets: np.ndarray,
    slopes: Slopes,
    active: np.ndarray,
    scale: np.ndarray,
    vectors: np.ndarray,
    accuracy: np.ndarray,
    most_steps: int,
    solved: np.ndarray,
) -> None:
    """Conjugate gradients as in `solver.linear`, one item to a task.

    `vectors` (B, 8, m) holds b, the diagonal, the inverse preconditioner and the right-hand side, then
    zeros, of which the first row becomes the solution.
    """
    while True:
        item = take_ticket(tickets)
        if item >= len(active):
            return
        if not active[item]:
            continue
        rows, tiles = vectors[item], vectors.shape[2] // WIDTH
        b, diagonal, inverse, residual = rows[0], rows[1], rows[2], rows[3]
        solution, direction, weighted, image = rows[4], rows[5], rows[6], rows[7]
        goal, previous = 0.0, 1.0
        for step in range(most_steps + 1):
            errors = norms = spread(0.0)
            for tile in range(tiles):
                errors += abs(load(residual, tile))
                norms += load(residual, tile) * load(residual, tile) * load(inverse, tile)
            error, norm = total(errors), total(norms)
            goal = accuracy[item, 0] * error if step == 0 else goal
            solved[item] = error <= goal
            if solved[item] or step == most_steps:
                break
            for tile in range(tiles):
                store(
                    direction,
                    tile,
                    load(residual, tile) * load(inverse, tile) + norm / previous * load(direction, tile),
                )
                store(weighted, tile, load(b, tile) * load(direction, tile))
                store(image, tile, spread(0.0))
            for i in range(scale.shape[1]):
                _row_trip(slopes, item, i, weighted, 0.0, scale[item, i], image)
            curvatures = spread(0.0)
            for tile in range(tiles):
                store(
                    image,
                    tile,
                    load(diagonal, tile) * load(direction, tile) - load(b, tile) * load(image, tile),
                )
                curvatures += load(image, tile) * load(direction, tile)
            if not total(curvatures) > 0:
                break
            length, previous = norm / total(curvatures), norm
            for tile in range(tiles):
                store(solution, tile, load(solution, tile) + length * load(direction, tile))
                store(residual, tile, load(residual, tile) - length * load(image, tile))
