"""Algorithm 1 in three kernels: bracket each row's offset, find it, and sum the plan over each column."""

import triton.language as tl

from ...formulas import Values, maximum, minimum
from ...rules.root import MOST_STEPS, NO_TOP, is_solved, root_step, row_target, soft_bracket
from .tiles import (
    CONJUGATE,
    COST,
    INFINITY,
    MASS,
    SKIPPING,
    SLOPE,
    TILE,
    TOP,
    F,
    Pairs,
    Program,
    Z,
    across,
    costs,
    densities,
    exponents,
    filled,
    heights,
    highest,
    indices,
    is_live,
    locate,
    mark_of,
    measure,
    phi,
    read,
    real,
    row_field,
    write,
)


def survey(pairs: Pairs, active: Values, mass_of_b: Values, bracket: Values) -> None:
    """Find each row's top and `bracket` (2, B, n), and mark the tiles that an offset in it could reach."""
    at = locate(pairs)
    if tl.load(active + at.item):
        top, column = _tops(pairs, at)
        whole = tl.load(mass_of_b + at.item)
        weight = read(pairs.b, at.item, at.m, column, 0.0).to(tl.float64)
        weight = tl.where(weight > 0, weight, whole)
        low, high = phi.exponent(1 / tl.broadcast_to(whole, (TILE, 1))), phi.exponent(1 / weight)
        lift, softness = _softening(pairs, at, top)
        if softness > 0:
            low, high = soft_bracket(low, high, weight, lift, softness)
        write(pairs.rows, TOP * at.items + at.item, at, top)
        write(bracket, at.item, at, low)
        write(bracket, at.items + at.item, at, high)
        if SKIPPING:
            _mark(pairs, at, top, real(pairs, tl.where(at.own < at.n, high, -INFINITY)))


def _tops(pairs: Pairs, at: Program) -> tuple[Values, Values]:
    best, places = filled(pairs, -INFINITY), tl.full((TILE, TILE), at.m, tl.int32)
    for step in range(at.walked):
        rows, columns = indices(at, step)
        height = heights(pairs, at, columns, costs(pairs, at, rows, columns))
        best, places = maximum(height, best), tl.where(height > best, columns, places)
    top, column = highest(best, places, at)
    return tl.where(top > -INFINITY, top, NO_TOP), column


def _mark(pairs: Pairs, at: Program, top: Values, reach: Values) -> None:
    for step in range(at.walked):
        rows, columns = indices(at, step)
        t = exponents(at, heights(pairs, at, columns, costs(pairs, at, rows, columns)), top, reach)
        tl.store(mark_of(pairs, at, step), tl.max((t > at.floor).to(tl.int32)) > 0)


def _softening(pairs: Pairs, at: Program, top: Values) -> tuple[Values, Values]:
    """The `lift` and `softness` of `root`."""
    epsilon, inverse_rho = tl.load(pairs.epsilon + at.item), tl.load(pairs.constants + 2)
    return (top - epsilon * tl.load(pairs.constants + 1)) * inverse_rho, epsilon * inverse_rho


def offsets(pairs: Pairs, active: Values, mass_of_b: Values, bracket: Values) -> None:
    """Solve each row's equation from the guess in its z, and write its other fields.

    The equation itself, a few numbers a row, is always in float64.
    """
    at = locate(pairs)
    if tl.load(active + at.item):
        top, accuracy = row_field(pairs, at, TOP, at.own, 0.0), tl.load(pairs.constants + 3)
        low = read(bracket, at.item, at.n, at.own, 0.0)
        high = read(bracket, at.items + at.item, at.n, at.own, 0.0)
        z = maximum(minimum(row_field(pairs, at, Z, at.own, 0.0).to(tl.float64), high), low)
        lift, softness = _softening(pairs, at, top)
        mass, slope, conjugate, cost, step, going = z, z, z, z, 0, True
        while going:
            mass, slope, conjugate, cost = _row_sums(pairs, at, top, real(pairs, z))
            target = row_target(z, lift, softness)
            moved, low, high = root_step(step, z, low, high, mass, slope, target, softness)
            done = is_solved(mass, target, accuracy) | (moved == z) | (at.own >= at.n) | (step == MOST_STEPS)
            z, step, going = tl.where(done, z, moved), step + 1, tl.min(done.to(tl.int32)) == 0
        f = tl.load(pairs.epsilon + at.item) * (z + tl.load(pairs.constants + 1)) - top
        conjugate -= tl.load(pairs.constants + 4) * tl.load(mass_of_b + at.item)
        write(pairs.rows, F * at.items + at.item, at, f)
        write(pairs.rows, Z * at.items + at.item, at, z)
        write(pairs.rows, MASS * at.items + at.item, at, mass)
        write(pairs.rows, SLOPE * at.items + at.item, at, slope)
        write(pairs.rows, CONJUGATE * at.items + at.item, at, conjugate)
        write(pairs.rows, COST * at.items + at.item, at, cost)


def _row_sums(pairs: Pairs, at: Program, top: Values, z: Values) -> tuple[Values, Values, Values, Values]:
    """Conjugates are counted from that of an empty pair, so that skipped tiles add nothing."""
    empty_price, zeros = real(pairs, tl.load(pairs.constants + 4)), filled(pairs, 0.0)
    mass, slope, conjugate, paid = zeros, zeros, zeros, zeros
    for step in range(at.walked):
        if is_live(pairs, at, step):
            rows, columns = indices(at, step)
            cost, b = costs(pairs, at, rows, columns), read(pairs.b, at.item, at.m, columns, 0.0)
            t = exponents(at, heights(pairs, at, columns, cost), top, z)
            p, w = densities(at, t)
            mass += b * p
            slope += b * w
            conjugate += tl.where(t > at.floor, b * (phi.conjugate(t, p) + empty_price), 0.0)
            paid += tl.where(t > at.floor, b * p * cost, 0.0)
    return (
        across(mass).to(tl.float64),
        across(slope).to(tl.float64),
        across(conjugate).to(tl.float64),
        across(paid).to(tl.float64),
    )


def column_sums(pairs: Pairs, active: Values, sums: Values) -> None:
    """The column fields of an `Iterate`, (3, B, m). It runs by column."""
    at = locate(pairs)
    if tl.load(active + at.item):
        softness = real(pairs, tl.load(pairs.epsilon + at.item) * tl.load(pairs.constants + 2))
        mass, slope, echo = filled(pairs, 0.0), filled(pairs, 0.0), filled(pairs, 0.0)
        for step in range(at.walked):
            if is_live(pairs, at, step):
                rows, columns = indices(at, step)
                p, w = densities(at, measure(pairs, at, rows, columns)[1])
                a, pivot = read(pairs.a, at.item, at.n, rows, 0.0), row_field(pairs, at, SLOPE, rows, 0.0)
                share = tl.where(pivot > 0, a / (pivot + softness * row_field(pairs, at, MASS, rows, 0.0)), 0.0)
                mass += a * p
                slope += a * w
                echo += share * w * w
        write(sums, at.item, at, across(mass))
        write(sums, at.items + at.item, at, across(slope))
        write(sums, 2 * at.items + at.item, at, across(echo))
