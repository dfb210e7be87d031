"""What a descent does with a tile of rows: Algorithm 1, and their part of a Hessian product."""

import triton.language as tl

from ...core.penalty import row_target
from ...core.root_finding import NO_PROFIT, is_solved, root_step, soft_bracket
from ...core.tuning import MAX_ROOT_STEPS
from ...formulas import Values, maximum, minimum, where
from .compiler import apart
from .job import (
    AXES,
    BEST_PROFIT,
    CONJUGATE,
    COST,
    DIAGONAL,
    DIRECTION,
    EPSILON,
    FLOORED,
    INFINITY,
    IS_PENDING,
    IS_RETRY,
    LIST_SIZE,
    MASS,
    MIN_EXPONENT,
    ORIGIN,
    PEAK,
    PHI_AT_ZERO,
    POTENTIAL,
    RECEIVED,
    ROW_SOFTNESS,
    SCHUR,
    SENT,
    SERVED,
    SLOPE,
    SPAN,
    TALLY,
    TILE,
    TRANSFORM_TOL,
    WEIGHT,
    WHOLE,
    At,
    Nodes,
    Z,
    add,
    count_up,
    fact,
    get,
    phi,
    read,
    tally,
    weight_of,
    write,
)
from .links import fetch, send
from .pairs import (
    Scale,
    Tile,
    across,
    chunk,
    count_visits,
    densities,
    down,
    keep_list,
    last_scale,
    listed,
    own_start,
    pairs_of,
    scale_of,
    tops,
    whole_side,
)

# The relative error that float32 may leave in a row's mass.
ROUGH_ACCURACY = 2e-6
# The tallies of a transform: the tiles whose lists were too short, and the plan's entries.
FAILED, FOUND = range(2)


@apart
def transform(at: At, number: Values, real: Values) -> None:
    """If the tile's list proves too short, it only notes the span that it needs."""
    pending = at.lists + number * LIST_SIZE + IS_PENDING
    if (get(at, IS_RETRY) == 0) | (tl.load(pending) > 0):
        tile = listed(at, number, number) if (AXES > 0) & FLOORED else whole_side(at, number)
        peak, best_profit, best = tops(at, tile, real)
        count_visits(at, tile, 1, real)
        served = tl.full((), INFINITY, tl.float64)
        if (AXES > 0) & FLOORED:
            served = tl.load(at.nodes + SERVED * at.plane + number * TILE)
            if served < INFINITY:  # so the list is the tile's own
                tile = _thinned(at, number, tile, peak - served.to(real), real)
        z, pivot = _offsets(at, tile, peak, best_profit, best, real)
        span = maximum(get(at, EPSILON) * (z - fact(at, MIN_EXPONENT)), 0.0) if FLOORED else 0 * z
        failed = tl.max(span) > served
        write(at, SPAN, tile.own, span)
        write(at, Z, tile.own, z)
        tl.store(pending, failed)
        count_up(at, TALLY + FAILED, failed)
        if ~failed:
            write(at, PEAK, tile.own, peak)
            write(at, BEST_PROFIT, tile.own, best_profit)
            write(at, POTENTIAL, tile.own, get(at, EPSILON) * (z + fact(at, ORIGIN)) - best_profit)
            scale = scale_of(at, peak, tl.where(tile.own.inside, z, -INFINITY), real)
            _add_up(at, number, tile, scale, pivot, where(best_profit > NO_PROFIT, best_profit - peak, 0.0), real)


def _thinned(at: At, number: Values, tile: Tile, lowest: Values, real: Values) -> Tile:
    """With only the members that reach some row's `lowest` height. A box lists several times as many."""
    kept = tl.zeros((), tl.int32)
    for first in range(0, tile.count, chunk(real)):
        pairs = pairs_of(at, tile, first, real)
        near = Nodes(pairs.others.index, pairs.others.inside & (down((pairs.profit >= lowest).to(tl.int32)) > 0))
        kept += _keep(at, number, tile, first, near, kept, real)
    tl.debug_barrier()
    count_visits(at, tile, 1, real)
    return Tile(tile.own, tile.start, kept, tile.centre, tile.reference)


def _keep(at: At, number: Values, tile: Tile, first: Values, members: Nodes, kept: Values, real: Values) -> Values:
    """Put some of a chunk's members after those `kept` in the tile's own room, as far as they fit. Counts them."""
    places = kept + tl.cumsum(members.inside.to(tl.int32), 1) - 1
    fitting, start = members.inside & (places < at.room), own_start(at, number)
    if real == tl.float32:
        base = tl.load(at.bases + tile.start + first + tl.arange(0, chunk(real))[None, :], fitting, 0.0)
        tl.debug_barrier()
        tl.store(at.bases + start + places, base, fitting)
    tl.debug_barrier()  # the list may be the one that is being read
    tl.store(at.members + start + places, members.index, fitting)
    return tl.sum(members.inside.to(tl.int32))


def _offsets(at: At, tile: Tile, peak: Values, best_profit: Values, best: Nodes, real: Values) -> tuple[Values, Values]:
    """Solve each row's equation from its last z. Returns z and the Hessian's pivot."""
    epsilon, whole, inverse_rho = get(at, EPSILON), get(at, WHOLE), fact(at, ROW_SOFTNESS)
    log_target, softness = (best_profit - epsilon * fact(at, ORIGIN)) * inverse_rho, epsilon * inverse_rho
    weight = tl.where(best_profit > NO_PROFIT, read(at, WEIGHT, best), whole)
    low, high = phi.exponent(1 / tl.broadcast_to(whole, (TILE, 1))), phi.exponent(1 / weight)
    if softness > 0:
        low, high = soft_bracket(low, high, weight, log_target, softness)
    z = high if phi.multiplicative else maximum(minimum(read(at, Z, tile.own), high), low)
    z, low, high, log_target, softness = z.to(real), low.to(real), high.to(real), log_target.to(real), softness.to(real)
    accuracy = maximum(fact(at, TRANSFORM_TOL), ROUGH_ACCURACY if real == tl.float32 else 0.0).to(real)
    pivot, step, going = z, 0, True
    while going:
        mass, slope = _masses(at, tile, scale_of(at, peak, z, real), real)
        target = row_target(z, log_target, softness)
        moved, low, high = root_step(step, z, low, high, mass, slope, target, softness)
        done = is_solved(mass, target, accuracy) | (moved == z) | (step == MAX_ROOT_STEPS)
        pivot, step = slope + softness * mass, step + 1
        if phi.multiplicative:  # that step was exact
            z, pivot, going = moved, pivot * phi.density(moved - z), step < 0
        else:
            z, going = tl.where(done, z, moved), tl.min(done.to(tl.int32)) == 0
    count_visits(at, tile, step, real)
    return z.to(tl.float64), pivot


def _masses(at: At, tile: Tile, scale: Scale, real: Values) -> tuple[Values, Values]:
    mass = tl.zeros((TILE, chunk(real)), real)
    slope = mass
    for first in range(0, tile.count, chunk(real)):
        pairs = pairs_of(at, tile, first, real)
        _, p, w = densities(pairs, scale)
        mass += pairs.weight * p
        slope += pairs.weight * w
    return across(mass), across(slope)


def _add_up(at: At, number: Values, tile: Tile, scale: Scale, pivot: Values, shift: Values, real: Values) -> None:
    """The sums of rows and columns. The list keeps only the columns in the plan, if they fit its own room.

    Conjugates are counted from that of an empty pair, so that the pairs left out add nothing.
    """
    a, phi_at_zero, start = weight_of(at, tile.own).to(real), fact(at, PHI_AT_ZERO), own_start(at, number)
    share = tl.where(pivot > 0, a / pivot, 0.0)
    mass, entries = tl.zeros((TILE, chunk(real)), real), tl.zeros((TILE, chunk(real)), tl.int32)
    kept = tl.zeros((), tl.int32)
    slope, conjugate, paid = mass, mass, mass
    for first in range(0, tile.count, chunk(real)):
        pairs = pairs_of(at, tile, first, real)
        t, p, w = densities(pairs, scale)
        live = t > scale.min_exponent
        mass += pairs.weight * p
        slope += pairs.weight * w
        conjugate += tl.where(live, pairs.weight * (phi.conjugate(t, p) + phi_at_zero.to(real)), 0.0)
        paid += tl.where(live, pairs.weight * p * pairs.cost, 0.0)
        entries += (live & (a > 0)).to(tl.int32)
        used = Nodes(pairs.others.index, down(live.to(tl.int32)) > 0)
        add(at, MASS, used, down(a * p))
        add(at, SLOPE, used, down(a * w))
        add(at, SCHUR, used, down(share * w * w))
        if FLOORED:
            kept += _keep(at, number, tile, first, used, kept, real)
    fits = (kept <= at.room) & FLOORED
    start, kept = tl.where(fits, start, tile.start), tl.where(fits, kept, tile.count)
    keep_list(at, number, Tile(tile.own, start, kept, tile.centre, tile.reference))
    write(at, MASS, tile.own, across(mass))
    write(at, SLOPE, tile.own, across(slope))
    write(at, CONJUGATE, tile.own, across(conjugate) - phi_at_zero * get(at, WHOLE))
    write(at, COST, tile.own, across(paid) - shift * across(mass))
    count_up(at, TALLY + FOUND, tl.sum(entries))
    count_visits(at, tile, 1, real)


@apart
def multiply(at: At, number: Values, secant: Values, real: Values) -> None:
    """`Backend.round_trip` from what the columns have sent, with the links' slopes if `careful`.

    The rows have received their offsets. Their direction is left holding W v, and the tally the curvature undone.
    """
    tile = listed(at, number, number)
    scale, sums = last_scale(at, tile, real), tl.zeros((TILE, chunk(real)), real)
    for first in range(0, tile.count, chunk(real)):
        pairs = pairs_of(at, tile, first, real)
        sums += densities(pairs, scale)[2] * read(at, SENT, pairs.others).to(real)
    there = across(sums) + read(at, RECEIVED, tile.own)
    if secant:
        there += fetch(at, tile.own)
    u = tl.where(tile.own.inside, there * read(at, DIAGONAL, tile.own), 0.0)
    write(at, DIRECTION, tile.own, across(sums))
    write(at, SENT, tile.own, u)
    tally(at, 0, tile.own, (there * u,))
    if secant:
        send(at, tile.own, u)
    for first in range(0, tile.count, chunk(real)):
        pairs = pairs_of(at, tile, first, real)
        add(at, RECEIVED, pairs.others, down(densities(pairs, scale)[2] * u.to(real)))
    count_visits(at, tile, 2, real)
