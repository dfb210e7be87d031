"""What a pass does with each row. Every action comes with the arrays that it works on, its job.

Sums over rows go to the slice of the row's task, so that threads never share one.
"""

from typing import NamedTuple

import numpy as np

from ..root import MOST_STEPS, is_solved, root_step, row_target, soft_bracket
from ..tiled import LEADERS
from .lanes import (
    WIDTH,
    Lanes,
    bits,
    largest,
    load,
    lowest_bit,
    maximum,
    minimum,
    single,
    spread,
    store,
    total,
    where,
)
from .slopes import Slopes
from .walk import DIMENSION, Pairs, Row, keep, metric, phi, tile_costs

# Tiles are chosen for an offset this much above the present one, so that Newton's steps seldom outrun them.
HEADROOM = 0.25
LARGEST_SINGLE = 3e38
SINGLE = True  # chosen per kernel: whether slopes are kept in float32


def _add(array: np.ndarray, tile: int, value: Lanes) -> None:
    store(array, tile, load(array, tile) + value)


def _exponents(row: Row, tile: int, inverse_epsilon: float, z: float) -> Lanes:
    return (load(row.heights, tile) - row.top) * inverse_epsilon + z


def _densities(t: Lanes, floor: float) -> Lanes:
    return where(t > floor, phi.density(t), 0.0)


def _slopes(t: Lanes, p: Lanes, floor: float) -> Lanes:
    """Rounded as `Slopes` stores them, so that the Hessian is one and the same Laplacian everywhere."""
    w = phi.slope(t, p)
    return where(t > floor, single(minimum(w, LARGEST_SINGLE)) if SINGLE else w, 0.0)


class Transform(NamedTuple):
    rows: np.ndarray  # (8, B, n): the row fields of an `Iterate`; z holds a guess on entry
    columns: np.ndarray  # (tasks, 3, m): its column fields
    mass: np.ndarray  # (B,): Σ b
    accuracy: float
    empty_price: float
    slopes: Slopes


def transform(pairs: Pairs, row: Row, job: Transform) -> None:
    """Find the row's offset, add the row to all sums, and store its slopes."""
    item, i, epsilon = row.item, row.row, pairs.epsilon[row.item]
    z, mass, slope, count = _offset(pairs, row, job)
    tiles = row.kept[:count]
    a, b, g, columns = pairs.a[item, i], pairs.b[item], pairs.g[item], job.columns[row.task]
    stored_tiles, stored_slopes = job.slopes.tiles[item], job.slopes.values[item]
    # A task's rows are stored one after another, in the room that their number earns them.
    start = i - (i - pairs.first_row) % pairs.part_rows
    end = min(start + pairs.part_rows, pairs.last_row) * job.slopes.room
    first = place = i * job.slopes.room if i == start else job.slopes.spans[item, i - 1, 1]
    fits = place + len(tiles) <= end
    share = a / (slope + epsilon * pairs.inverse_rho * mass) if slope > 0 else 0.0
    slopes = conjugates = costs = focus = spread(0.0)
    for tile in tiles:
        t, p, weight = _exponents(row, tile, 1 / epsilon, z), load(row.spare[0], tile), load(b, tile)
        w = _slopes(t, p, pairs.floor)
        slopes += weight * w
        conjugates += where(t > pairs.floor, weight * (phi.conjugate(t, p) + job.empty_price), 0.0)
        costs += where(t > pairs.floor, weight * p * (load(g, tile) - load(row.heights, tile)), 0.0)
        focus += (weight * p) * (weight * p)
        _add(columns[0], tile, a * p)
        _add(columns[1], tile, a * w)
        _add(columns[2], tile, share * w * w)
        if fits:
            stored_tiles[np.uint64(place)] = tile
            store(stored_slopes, place, w)
            place += bits(t > pairs.floor) != 0
    job.slopes.spans[item, i, 0], job.slopes.spans[item, i, 1] = first, place
    if not fits:
        job.slopes.complete[item] = False
    conjugate = total(conjugates) - job.empty_price * job.mass[item]
    fields = (
        epsilon * (z + phi.origin) - row.top,
        row.top,
        z,
        mass,
        total(slopes),
        conjugate,
        total(costs),
        total(focus),
    )
    for k in range(len(fields)):
        job.rows[k, item, i] = fields[k]


def _offset(pairs: Pairs, row: Row, job: Transform) -> tuple[float, float, float, int]:
    """Algorithm 1. Returns z with the mass, slope and kept tiles there; leaves the densities in `spare[0]`."""
    epsilon, b = pairs.epsilon[row.item], pairs.b[row.item]
    softness, lift = epsilon * pairs.inverse_rho, (row.top - epsilon * phi.origin) * pairs.inverse_rho
    top_weight = b[row.best] if b[row.best] > 0 else job.mass[row.item]
    low, high = phi.exponent(1 / job.mass[row.item]), phi.exponent(1 / top_weight)
    if softness > 0:
        low, high = soft_bracket(phi, low, high, top_weight, lift, softness)
    z = maximum(minimum(job.rows[2, row.item, row.row], high), low)
    covered, count, step = -np.inf, 0, 0
    while True:
        if z > covered:
            covered = min(z + HEADROOM * abs(z), high)
            count = keep(pairs, row, covered)
        masses = slopes = spread(0.0)
        for tile in row.kept[:count]:
            t = _exponents(row, tile, 1 / epsilon, z)
            p = _densities(t, pairs.floor)
            store(row.spare[0], tile, p)
            masses += load(b, tile) * p
            slopes += load(b, tile) * where(t > pairs.floor, phi.slope(t, p), 0.0)
        mass, slope = total(masses), total(slopes)
        target = row_target(z, lift, softness) if softness > 0 else 1.0
        if step == MOST_STEPS or is_solved(mass, target, job.accuracy):
            return z, mass, slope, count
        moved, low, high = root_step(phi, step, z, low, high, mass, slope, target, softness)
        if moved == z:
            return z, mass, slope, count
        z, step = moved, step + 1


class RoundTrip(NamedTuple):
    z: np.ndarray
    v: np.ndarray
    offset: np.ndarray
    scale: np.ndarray
    there: np.ndarray
    back: np.ndarray  # (tasks, m)


def round_trip(pairs: Pairs, row: Row, job: RoundTrip) -> None:
    """The Hessian product for slopes too many to store."""
    item, i = row.item, row.row
    z, inverse_epsilon, v, back = job.z[item, i], 1 / pairs.epsilon[item], job.v[item], job.back[row.task]
    tiles, sums = row.kept[: keep(pairs, row, z)], spread(0.0)
    for tile in tiles:
        t = _exponents(row, tile, inverse_epsilon, z)
        w = _slopes(t, phi.density(t), pairs.floor)
        store(row.spare[0], tile, w)
        sums += w * load(v, tile)
    job.there[item, i] = total(sums)
    u = (job.there[item, i] + job.offset[item, i]) * job.scale[item, i]
    for tile in tiles:
        _add(back, tile, u * load(row.spare[0], tile))


class Apply(NamedTuple):
    z: np.ndarray
    transpose: bool
    rows: np.ndarray  # (B, k, n): the result, or the operand if transposed
    columns: np.ndarray  # (B, k, m): the operand; or (tasks, k, m): the result


def apply(pairs: Pairs, row: Row, job: Apply) -> None:
    item, i = row.item, row.row
    z, inverse_epsilon = job.z[item, i], 1 / pairs.epsilon[item]
    tiles = row.kept[: keep(pairs, row, z)]
    for tile in tiles:
        store(row.spare[0], tile, _densities(_exponents(row, tile, inverse_epsilon, z), pairs.floor))
    for k in range(job.rows.shape[1]):
        if job.transpose:
            for tile in tiles:
                _add(job.columns[row.task, k], tile, job.rows[item, k, i] * load(row.spare[0], tile))
        else:
            sums = spread(0.0)
            for tile in tiles:
                sums += load(job.columns[item, k], tile) * load(row.spare[0], tile)
            job.rows[item, k, i] = total(sums)


class Pull(NamedTuple):
    z: np.ndarray
    # a `Field`
    plan: np.ndarray
    tilt: np.ndarray
    u: np.ndarray
    v: np.ndarray
    # For points, the field's sums and then the gradient. For a matrix, `rows` receives the field itself.
    rows: np.ndarray  # (B, n, 1 + DIMENSION), or (B, rows, m)
    columns: np.ndarray  # (tasks, 1 + DIMENSION, m)


def pull(pairs: Pairs, row: Row, job: Pull) -> None:
    item, i = row.item, row.row
    z, inverse_epsilon, a = job.z[item, i], 1 / pairs.epsilon[item], pairs.a[item, i]
    plan, tilt, u = job.plan[item], job.tilt[item], job.u[item, i]
    field = row.spare[0] if DIMENSION else job.rows[item, i - pairs.first_row]
    tiles, sums = row.kept[: keep(pairs, row, z)], spread(0.0)
    for tile in tiles:
        t = _exponents(row, tile, inverse_epsilon, z)
        p = phi.density(t)
        value = plan * p + _slopes(t, p, pairs.floor) * (u + load(job.v[item], tile) + tilt * t)
        value = where(t > pairs.floor, a * load(pairs.b[item], tile) * value, 0.0)
        store(field, tile, value)
        sums += value
    if DIMENSION > 0:
        x, y, columns = pairs.x[item], pairs.y[item], job.columns[row.task]
        job.rows[item, i, 0] = total(sums)
        for tile in tiles:
            _add(columns[0], tile, load(field, tile))
        for k in range(DIMENSION):
            sums = spread(0.0)
            for tile in tiles:
                flow = load(field, tile) * metric.gradient(
                    x[k, i] - load(y[k], tile), tile_costs(x, i, y, tile)
                )
                _add(columns[1 + k], tile, -flow)
                sums += flow
            job.rows[item, i, 1 + k] = total(sums)


class Collect(NamedTuple):
    z: np.ndarray
    share: float
    places: np.ndarray  # (B, n): where each row's entries go; advanced past them
    columns: np.ndarray  # (E,); empty to only count
    exponents: np.ndarray  # (E,)


def collect(pairs: Pairs, row: Row, job: Collect) -> None:
    """`Backend.entries`."""
    item, i = row.item, row.row
    z, inverse_epsilon, a = job.z[item, i], 1 / pairs.epsilon[item], pairs.a[item, i]
    if a == 0:
        return
    place, tiles, leaders = job.places[item, i], row.kept[: keep(pairs, row, z)], spread(-np.inf)
    for tile in tiles:
        leaders = maximum(leaders, load(row.heights, tile))
    high = np.inf
    for _ in range(LEADERS):  # among the highest of each lane, which is close enough
        high = largest(leaders)
        leaders = where(leaders >= high, -np.inf, leaders)
    for tile in tiles:
        t = _exponents(row, tile, inverse_epsilon, z)
        store(row.spare[0], 0, t)
        p = _densities(t, pairs.floor)
        heavy = bits(
            p * maximum(load(pairs.b[item], tile), a) > where(load(row.heights, tile) >= high, 0.0, job.share)
        )
        while heavy:
            if len(job.columns):
                job.columns[place] = tile * WIDTH + lowest_bit(heavy)
                job.exponents[place] = row.spare[0, lowest_bit(heavy)]
            place += 1
            heavy &= heavy - 1
    job.places[item, i] = place
