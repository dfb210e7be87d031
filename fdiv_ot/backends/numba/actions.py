"""What a pass does with each group of rows. Every action comes with the arrays that it works on, its job.

Sums over rows go to the slice of the group's part, so that threads never share one.
"""

from typing import NamedTuple

import numpy as np

from ..rules import LEADERS
from .lanes import (
    ALL,
    WIDTH,
    Lanes,
    add_totals,
    bits,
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
from .slopes import Slopes, Trip
from .walk import DIMENSION, Group, Pairs, costs, density, exponent, groups_of, metric, phi

LARGEST_SINGLE = 3e38
SINGLE = True  # chosen per kernel: whether slopes are kept in float32


def _slope(group: Group, k: int, p: Lanes) -> Lanes:
    """Rounded as `Slopes` stores it, so that the Hessian is one and the same Laplacian everywhere."""
    w = where(p > 0, phi.slope(exponent(group, k, group.z), p), 0.0)
    return single(minimum(w, LARGEST_SINGLE)) if SINGLE else w


class Flows(NamedTuple):
    """A field's sums, and then those of its products with the cost's derivative along each axis."""

    rows: np.ndarray  # (B, 4 · quads, n)
    columns: np.ndarray  # (B, parts, quads, m, 4)


class Transform(NamedTuple):
    rows: np.ndarray  # (7, B, n): the row fields of an `Iterate`
    columns: np.ndarray  # (B, parts, m, 4): its column fields
    empty_price: float
    slopes: Slopes
    flows: Flows  # of the plan
    pulling: np.ndarray  # (B,): whether they are wanted


def transform(pairs: Pairs, group: Group, job: Transform) -> None:
    """Add the rows to all sums, and store their slopes."""
    item, number, epsilon = group.item, group.number, pairs.epsilon[group.item]
    a, b, g, columns = (load(pairs.a[item], number), pairs.b[item], pairs.g[item], job.columns[item, group.part])
    stored_columns, stored_slopes, spans = (job.slopes.columns[item], job.slopes.values[item], job.slopes.spans[item])
    # A part's groups are stored one after another, in the room that their number earns them.
    start, stop = groups_of(pairs, group.part)
    first = place = number * job.slopes.room if number == start else spans[number - 1, 1]
    fits = place + len(group.columns) <= stop * job.slopes.room
    share = where(group.slope > 0, a / group.slope, 0.0)
    mass = slope = conjugate = cost = spread(0.0)
    for k, j in enumerate(group.columns):
        p = density(pairs, group, k)
        w = _slope(group, k, p)
        mass += b[j] * p
        slope += b[j] * w
        if not phi.multiplicative:
            price = phi.conjugate(exponent(group, k, group.z), p) + job.empty_price
            conjugate = where(p > 0, conjugate + b[j] * price, conjugate)
        cost = where(p > 0, cost + b[j] * p * (g[j] - load(group.heights, k)), cost)
        add_totals(columns[j], a * p, a * w, share * w * w, spread(0.0))
        if fits:
            stored_columns[np.uint64(place)] = j
            store(stored_slopes, place, w)
            place += bits(p > 0) != 0
    spans[number, 0], spans[number, 1] = first, place
    if not fits:
        job.slopes.complete[item] = False
    conjugate = (mass if phi.multiplicative else conjugate) - job.empty_price * pairs.mass[item]
    fields = epsilon * (group.z + phi.origin) - group.top, group.top, group.z, mass, slope, conjugate, cost
    for k in range(len(fields)):
        store(job.rows[k, item], number, fields[k])
    if DIMENSION > 0 and job.pulling[item]:
        for k, j in enumerate(group.columns):
            store(group.densities, k, a * b[j] * density(pairs, group, k))
        _add_flows(pairs, group, job.flows)


def round_trip(pairs: Pairs, group: Group, job: Trip) -> None:
    """The Hessian product for slopes too many to store."""
    item, number, there = group.item, group.number, spread(0.0)
    for k, j in enumerate(group.columns):
        store(group.densities, k, _slope(group, k, density(pairs, group, k)))
        there += load(group.densities, k) * job.v[item, j]
    store(job.there[item], number, there)
    u = (there + load(job.offset[item], number)) * load(job.scale[item], number)
    for k, j in enumerate(group.columns):
        job.back[item, group.part, j] += total(u * load(group.densities, k))


class Apply(NamedTuple):
    transpose: bool
    rows: np.ndarray  # (B, k, n): the result, or the operand if transposed
    columns: np.ndarray  # (B, 1, k, m): the operand; or (B, parts, k, m): the result


def apply(pairs: Pairs, group: Group, job: Apply) -> None:
    for channel in range(job.rows.shape[1]):
        rows = job.rows[group.item, channel]
        columns = job.columns[group.item, group.part * job.transpose, channel]
        if job.transpose:
            for k, j in enumerate(group.columns):
                columns[j] += total(load(rows, group.number) * density(pairs, group, k))
        else:
            sums = spread(0.0)
            for k, j in enumerate(group.columns):
                sums += columns[j] * density(pairs, group, k)
            store(rows, group.number, sums)


class Pull(NamedTuple):
    # a `Field`
    plan: np.ndarray
    tilt: np.ndarray
    u: np.ndarray
    v: np.ndarray
    flows: Flows
    # Where costs are read from a matrix: the points (B, count, d) behind it with their gradients, the second
    # per part; or, if there are none, only the matrix's gradient in `to_x`. All are empty if not wanted.
    x: np.ndarray
    y: np.ndarray
    to_x: np.ndarray
    to_y: np.ndarray


def pull(pairs: Pairs, group: Group, job: Pull) -> None:
    item, number = group.item, group.number
    a, u, plan, tilt = load(pairs.a[item], number), load(job.u[item], number), job.plan[item], job.tilt[item]
    for k, j in enumerate(group.columns):
        p, shift = density(pairs, group, k), u + job.v[item, j] + tilt * exponent(group, k, group.z)
        field = a * pairs.b[item, j] * (plan * p + _slope(group, k, p) * shift)
        store(group.densities, k, where(p > 0, field, 0.0))
    _add_flows(pairs, group, job.flows)
    if DIMENSION == 0:
        for k, j in enumerate(group.columns):
            lanes = (bits(abs(load(group.densities, k)) <= 0) ^ ALL) & bits(a > 0) if len(job.to_x) else 0
            while lanes:
                lane, lanes = lowest_bit(lanes), lanes & (lanes - 1)
                _pull_pair(pairs, group, job, lane, j, group.densities[k * WIDTH + lane])


def _pull_pair(pairs: Pairs, group: Group, job: Pull, lane: int, j: int, field: float) -> None:
    item, i = group.item, group.number * WIDTH + lane
    if len(job.x) == 0:
        job.to_x[item, i, j] = field
        return
    cost = spread(pairs.x[item, group.number - pairs.first_group, np.int64(j) * WIDTH + lane])
    x, y, to_x, to_y = job.x[item, i], job.y[item, j], job.to_x[item, i], job.to_y[item, group.part, j]
    for tile in range(len(x) // WIDTH):
        flow = field * metric.gradient(load(x, tile) - load(y, tile), cost)
        store(to_x, tile, load(to_x, tile) + flow)
        store(to_y, tile, load(to_y, tile) - flow)


def _add_flows(pairs: Pairs, group: Group, flows: Flows) -> None:
    """Of the field that has taken the densities' place."""
    x, y = pairs.x[group.item, group.number if DIMENSION else 0], pairs.y[group.item]
    for quad in range(DIMENSION // 4 + 1):
        columns, first = flows.columns[group.item, group.part, quad], 4 * quad
        sums = spread(0.0), spread(0.0), spread(0.0), spread(0.0)
        for k, j in enumerate(group.columns):
            field = load(group.densities, k)
            one, two = field * _rate(x, y, j, first), field * _rate(x, y, j, first + 1)
            three, four = field * _rate(x, y, j, first + 2), field * _rate(x, y, j, first + 3)
            sums = sums[0] + one, sums[1] + two, sums[2] + three, sums[3] + four
            add_totals(columns[j], one, two, three, four)
        for k in range(4):
            store(flows.rows[group.item, first + k], group.number, sums[k])


def _rate(x: np.ndarray, y: np.ndarray, j: int, channel: int) -> Lanes:
    """1 for channel 0, and then the cost's derivative along each axis."""
    if channel == 0 or channel > DIMENSION:
        return spread(1.0)
    return metric.gradient(load(x, channel - 1) - y[channel - 1, j], costs(x, y, j))


class Collect(NamedTuple):
    share: float
    places: np.ndarray  # (B, n): where each row's entries go; advanced past them
    columns: np.ndarray  # (E,); empty to only count
    exponents: np.ndarray  # (E,)


def collect(pairs: Pairs, group: Group, job: Collect) -> None:
    """`Backend.entries`."""
    item, a, leading = group.item, load(pairs.a[group.item], group.number), group.top
    places = job.places[item][group.number * WIDTH :]
    for _ in range(LEADERS - 1 if job.share else 0):
        following = spread(-np.inf)
        for k in range(len(group.columns)):
            height = load(group.heights, k)
            following = where(height < leading, maximum(height, following), following)
        leading = following
    for k, j in enumerate(group.columns):
        least = where(load(group.heights, k) >= leading, 0.0, job.share)
        heavy = bits(density(pairs, group, k) * maximum(a, pairs.b[item, j]) > least) & bits(a > 0)
        store(group.densities, k, exponent(group, k, group.z))
        while heavy:
            lane = lowest_bit(heavy)
            if len(job.columns):
                job.columns[places[lane]], job.exponents[places[lane]] = j, group.densities[k * WIDTH + lane]
            places[lane] += 1
            heavy &= heavy - 1
