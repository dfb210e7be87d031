"""What a pass does with each group of rows. Every action comes with the arrays that it works on, its job."""

from typing import NamedTuple

import numpy as np

from .lanes import ALL, WIDTH, Lanes, add_totals, bits, load, lowest_bit, minimum, single, spread, store, total, where
from .sums import Sums, open_up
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
    columns: Sums  # with 4 · quads channels


class Slopes(NamedTuple):
    """The φ*'' of the columns that each group kept. float32 halves the memory that a product reads."""

    spans: np.ndarray  # (B, groups, 2): where a group's columns begin and end
    columns: np.ndarray  # (B, groups · room)
    values: np.ndarray  # (B, groups · room · 8)
    complete: np.ndarray  # (B,): False if they did not all fit
    room: int  # columns per group, on average


# The row fields of an `Iterate`, and then the density at z and the number of entries.
F, BEST_PROFIT, Z, ROW_MASS, ROW_SLOPE, ROW_CONJUGATE, ROW_COST, PEAK_DENSITY, ENTRIES = range(9)


class Transform(NamedTuple):
    rows: np.ndarray  # (9, B, n), named above
    columns: Sums  # the column sums of an `Iterate`, and a spare channel
    phi_at_zero: float
    slopes: Slopes
    flows: Flows  # of the plan
    pulling: np.ndarray  # (B,): whether they are wanted


def transform(pairs: Pairs, group: Group, job: Transform) -> None:
    """Add the rows to all sums, and store their slopes."""
    item, number, epsilon = group.item, group.number, pairs.epsilon[group.item]
    a, b, columns = load(pairs.a[item], number), pairs.b[item], job.columns.parts[item, group.part]
    open_up(job.columns, item, group.part, group.columns)
    x, y = group.x, pairs.y[item]
    stored_columns, stored_slopes, spans = (job.slopes.columns[item], job.slopes.values[item], job.slopes.spans[item])
    # A part's groups are stored one after another, in the room that their number earns them.
    start, stop = groups_of(pairs, group.part)
    first = place = number * job.slopes.room if number == start else spans[number - 1, 1]
    fits = place + len(group.columns) <= stop * job.slopes.room
    share = where(group.slope > 0, a / group.slope, 0.0)
    mass = slope = conjugate = cost = entries = spread(0.0)
    for k, j in enumerate(group.columns):
        p = density(pairs, group, k)
        w = _slope(group, k, p)
        mass += b[j] * p
        slope += b[j] * w
        if not phi.multiplicative:
            price = phi.conjugate(exponent(group, k, group.z), p) + job.phi_at_zero
            conjugate = where(p > 0, conjugate + b[j] * price, conjugate)
        cost += b[j] * p * (costs(x, y, j) if DIMENSION else where(p > 0, costs(x, y, j), 0.0))
        entries = where(p > 0, entries + 1, entries)
        add_totals(columns, j, a * p, a * w, share * w * w, spread(0.0))
        if fits:
            stored_columns[np.uint64(place)] = j
            store(stored_slopes, place, w)
            place += bits(p > 0) != 0
    spans[number, 0], spans[number, 1] = first, place
    if not fits:
        job.slopes.complete[item] = False
    conjugate = (mass if phi.multiplicative else conjugate) - job.phi_at_zero * pairs.mass[item]
    f = epsilon * (group.z + phi.origin) - group.best_profit
    fields = (
        f,
        group.best_profit,
        group.z,
        mass,
        slope,
        conjugate,
        cost,
        phi.density(group.z),
        where(a > 0, entries, 0.0),
    )
    for k in range(len(fields)):
        store(job.rows[k, item], number, fields[k])
    if DIMENSION > 0 and job.pulling[item]:
        for k, j in enumerate(group.columns):
            store(group.densities, k, a * b[j] * density(pairs, group, k))
        _add_flows(pairs, group, job.flows)


class Trip(NamedTuple):
    """The operands and results of `Backend.round_trip`."""

    v: np.ndarray  # (B, m)
    offset: np.ndarray  # (B, n)
    scale: np.ndarray  # (B, n)
    there: np.ndarray  # (B, n)
    back: Sums


def schur_matvec(pairs: Pairs, group: Group, job: Trip) -> None:
    """The Hessian product for slopes too many to store."""
    item, number, there = group.item, group.number, spread(0.0)
    for k, j in enumerate(group.columns):
        store(group.densities, k, _slope(group, k, density(pairs, group, k)))
        there += load(group.densities, k) * job.v[item, j]
    store(job.there[item], number, there)
    u = (there + load(job.offset[item], number)) * load(job.scale[item], number)
    back = job.back.parts[item, group.part]
    open_up(job.back, item, group.part, group.columns)
    for k, j in enumerate(group.columns):
        back[j] += total(u * load(group.densities, k))


class Apply(NamedTuple):
    transpose: bool
    rows: np.ndarray  # (B, k, n): the result, or the operand if transposed
    columns: np.ndarray  # (B, k, m): the operand, unless transposed
    sums: Sums  # the result, if transposed


def apply(pairs: Pairs, group: Group, job: Apply) -> None:
    item, channels = group.item, job.rows.shape[1]
    if job.transpose:
        open_up(job.sums, item, group.part, group.columns)
    for channel in range(channels):
        rows = job.rows[item, channel]
        if job.transpose:
            sums = job.sums.parts[item, group.part]
            for k, j in enumerate(group.columns):
                sums[j * channels + channel] += total(load(rows, group.number) * density(pairs, group, k))
        else:
            columns, product = job.columns[item, channel], spread(0.0)
            for k, j in enumerate(group.columns):
                product += columns[j] * density(pairs, group, k)
            store(rows, group.number, product)


class Pull(NamedTuple):
    # a `Field`
    p_scale: np.ndarray
    t_scale: np.ndarray
    u: np.ndarray
    v: np.ndarray
    flows: Flows
    # Where costs are read from a matrix: the points (B, count, d) behind it with their gradients; or, if there
    # are none, only the matrix's gradient in `to_x`. All are empty if not wanted, and `to_y` may be alone.
    x: np.ndarray
    y: np.ndarray
    to_x: np.ndarray
    to_y: Sums


def vjp(pairs: Pairs, group: Group, job: Pull) -> None:
    item, number = group.item, group.number
    a, u, p_scale, t_scale = (
        load(pairs.a[item], number),
        load(job.u[item], number),
        job.p_scale[item],
        job.t_scale[item],
    )
    for k, j in enumerate(group.columns):
        p, shift = density(pairs, group, k), u + job.v[item, j] + t_scale * exponent(group, k, group.z)
        field = a * pairs.b[item, j] * (p_scale * p + _slope(group, k, p) * shift)
        store(group.densities, k, where(p > 0, field, 0.0))
    _add_flows(pairs, group, job.flows)
    if DIMENSION == 0:
        if job.to_y.channels:
            open_up(job.to_y, item, group.part, group.columns)
        for k, j in enumerate(group.columns):
            lanes = (bits(abs(load(group.densities, k)) <= 0) ^ ALL) & bits(a > 0) if len(job.to_x) else 0
            while lanes:
                lane, lanes = lowest_bit(lanes), lanes & (lanes - 1)
                _pull_pair(group, job, lane, j, group.densities[k * WIDTH + lane])


def _pull_pair(group: Group, job: Pull, lane: int, j: int, field: float) -> None:
    item, i = group.item, group.number * WIDTH + lane
    if len(job.x) == 0:
        job.to_x[item, i, j] = field
        return
    cost = spread(group.x[np.int64(j) * WIDTH + lane])
    x, y, to_x = job.x[item, i], job.y[item, j], job.to_x[item, i]
    to_y = job.to_y.parts[item, group.part][j * len(x) :]
    for tile in range(len(x) // WIDTH):
        flow = field * metric.gradient(load(x, tile) - load(y, tile), cost)
        store(to_x, tile, load(to_x, tile) + flow)
        if job.to_y.channels:
            store(to_y, tile, load(to_y, tile) - flow)


def _add_flows(pairs: Pairs, group: Group, flows: Flows) -> None:
    """Of the field that has taken the densities' place."""
    x, y = group.x, pairs.y[group.item]
    columns, quads = flows.columns.parts[group.item, group.part], DIMENSION // 4 + 1
    open_up(flows.columns, group.item, group.part, group.columns)
    for quad in range(quads):
        first = 4 * quad
        sums = spread(0.0), spread(0.0), spread(0.0), spread(0.0)
        for k, j in enumerate(group.columns):
            field = load(group.densities, k)
            one, two = field * _rate(x, y, j, first), field * _rate(x, y, j, first + 1)
            three, four = field * _rate(x, y, j, first + 2), field * _rate(x, y, j, first + 3)
            sums = sums[0] + one, sums[1] + two, sums[2] + three, sums[3] + four
            add_totals(columns, j * quads + quad, one, two, three, four)
        for k in range(4):
            store(flows.rows[group.item, first + k], group.number, sums[k])


def _rate(x: np.ndarray, y: np.ndarray, j: int, channel: int) -> Lanes:
    """1 for channel 0, and then the cost's derivative along each axis."""
    if channel == 0 or channel > DIMENSION:
        return spread(1.0)
    return metric.gradient(load(x, channel - 1) - y[channel - 1, j], costs(x, y, j))


class Collect(NamedTuple):
    places: np.ndarray  # (B, n): where each row's entries go; advanced past them
    columns: np.ndarray  # (E,); empty to only count
    exponents: np.ndarray  # (E,)


def collect(pairs: Pairs, group: Group, job: Collect) -> None:
    """`Backend.entries`."""
    weighted = bits(load(pairs.a[group.item], group.number) > 0)
    places = job.places[group.item][group.number * WIDTH :]
    for k, j in enumerate(group.columns):
        lanes = bits(density(pairs, group, k) > 0) & weighted
        store(group.densities, k, exponent(group, k, group.z))
        while lanes:
            lane, lanes = lowest_bit(lanes), lanes & (lanes - 1)
            if len(job.columns):
                job.columns[places[lane]], job.exponents[places[lane]] = j, group.densities[k * WIDTH + lane]
            places[lane] += 1
