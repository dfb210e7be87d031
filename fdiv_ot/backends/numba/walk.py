"""Visit every group of eight rows with just the columns that can matter to it, one row to a lane.

The *height* of a pair is g_j - C_ij, and a pair is in the plan only if its height is near the row's top.
For points in k-d order, runs of rows fill small boxes. Each box takes the columns of the box around it and
drops those that one column outdoes everywhere inside, so a pass costs about n log n yet is exact.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...core.penalty import row_target
from ...core.root_finding import NO_PROFIT, is_solved, root_step, soft_bracket
from ...core.tuning import MAX_ROOT_STEPS
from .atomics import NEXT, STOP, add, read
from .boxes import forget, narrow
from .compiler import built_with
from .lanes import ALL, WIDTH, Lanes, bits, gather, largest, load, maximum, minimum, spread, store, where
from .lists import Lists, unpack
from .shortlists import note, recall

# Chosen per kernel; see `compiler.kernel`.
phi: Any = None  # the divergence
metric: Any = None
DIMENSION = 0  # 0: costs are read from a matrix
BOXED = False  # whether boxes narrow the columns down
SOLVING = False  # whether offsets are to be found, or given
LINKING = False  # whether potentials are given in their place, and columns beyond the plan are wanted too
SINGLE = False  # whether densities good to 1e-7 will do
action: Any = None  # one of `actions`

# Columns are chosen for offsets this much above the expected ones, so that few groups need a second try: above the
# group's highest, or each row's own if that is less.
HEADROOM = 0.3
OWN_HEADROOM = 1.5
# A shortlist with fewer columns may have none to look ahead to.
FEWEST_RECALLED = 12
# The share of the transform's accuracy that one move of a far density may use up.
FAR_SHARE = 0.1


class Pairs(NamedTuple):
    """What a pass reads. Rows and columns are padded to a multiple of eight, with zero weights."""

    x: np.ndarray  # (B, groups, DIMENSION · 8); or the costs (B, groups, m · 8), from `first_group` on
    y: np.ndarray  # (B, DIMENSION, m)
    a: np.ndarray  # (B, n)
    b: np.ndarray  # (B, m)
    g: np.ndarray  # (B, m); -inf where b is zero
    z: np.ndarray  # (B, n): the offsets; if they are to be found, a guess or +inf; if LINKING, f
    epsilon: np.ndarray  # (B,)
    mass: np.ndarray  # (B,): Σ b
    shortlists: np.ndarray  # (B, groups · room); see `shortlists`
    listing: np.ndarray  # (B,): whether a transform notes them, and links are sought on them
    lists: Lists  # if there are any, they stand for the costs
    min_exponent: float
    min_density: float
    inverse_rho: float
    transform_tol: float
    first_group: int
    last_group: int
    parts: int  # an item's groups are cut into this many tasks


class Scratch(NamedTuple):
    """Working space, with one slice per thread."""

    lanes: np.ndarray  # (threads, 3, (m + DIMENSION) · 8)
    columns: np.ndarray  # (threads, 2, m + 32)
    tiles: np.ndarray  # (threads, depth, m / 8); this and the next are for `boxes`
    boxes: np.ndarray  # (threads, depth + 8, 8)


class Group(NamedTuple):
    """What an action is told about its eight rows."""

    item: int
    part: int
    number: int
    x: np.ndarray  # its points, or its costs
    best_profit: Lanes
    best: Lanes  # the column that attains it
    z: Lanes
    slope: Lanes  # Σ_j b_j φ*''_ij, roughly
    columns: np.ndarray
    # Lanes for each of `columns`. An action may overwrite them.
    depths: np.ndarray  # (height - top) / ε
    densities: np.ndarray  # to be read through `density`
    factor: Lanes


def walk(thread: int, tickets: np.ndarray, pairs: Pairs, scratch: Scratch, active: np.ndarray, job: Any) -> None:
    """Walk the tasks that this thread draws."""
    while True:
        item, part = divmod(add(tickets, NEXT, 1), pairs.parts)
        if item >= len(active):
            return
        if active[item]:
            walk_part(thread, tickets, pairs, scratch, job, item, part)


def groups_of(pairs: Pairs, part: int) -> tuple[int, int]:
    count = pairs.last_group - pairs.first_group
    return pairs.first_group + count * part // pairs.parts, pairs.first_group + count * (part + 1) // pairs.parts


@built_with(inline="always")
def walk_part(thread: int, tickets: np.ndarray, pairs: Pairs, scratch: Scratch, job: Any, item: int, part: int) -> None:
    """Call `action(pairs, group, job)` for the groups of one task."""
    profits, densities, listed = scratch.lanes[thread, 0], scratch.lanes[thread, 1], scratch.columns[thread, 0]
    (start, stop), inverse = groups_of(pairs, part), 1 / pairs.epsilon[item]
    number, z, again, reach = start, spread(math.inf), False, math.inf
    room = pairs.shortlists.shape[1] // pairs.last_group * pairs.listing[item]
    shortlists, place = pairs.shortlists[item][start * room : stop * room], 0
    if BOXED:
        forget(scratch, thread)
    while number < stop and not read(tickets, STOP):
        if not (again or LINKING):  # without a guess, the last group's offsets serve
            z = where(load(pairs.z[item], number) < math.inf, load(pairs.z[item], number), z)
        reach = max(largest(z), 0.7 * reach if LINKING and reach < math.inf else -math.inf)
        if SOLVING or LINKING:
            reach = 0.0 if phi.has_pole else reach + HEADROOM * (abs(reach) + 1)
        unpacked = DIMENSION == 0 and len(pairs.lists.starts) > 0
        x = scratch.lanes[thread, 2] if unpacked else pairs.x[item, number - (0 if DIMENSION else pairs.first_group)]
        if BOXED:
            count, following = recall(shortlists, place, listed) if LINKING and not again else (0, place)
            recalled = count >= FEWEST_RECALLED
            if not recalled:
                count = narrow(pairs, scratch, thread, item, number, reach)
            if SOLVING:
                following = note(shortlists, place, listed[:count])
        elif unpacked:
            count = unpack(pairs.lists, item * pairs.a.shape[1] + number * WIDTH, x, listed, scratch.columns[thread, 1])
        else:
            count = pairs.g.shape[1]
            for j in range(count):
                listed[j] = j
        best_profit, best = _measure(pairs, item, x, listed[:count], profits)
        if LINKING:
            z = _offsets_of_potentials(pairs, item, number, best_profit, best)
        limit = minimum(z + OWN_HEADROOM * (abs(z) + 1), reach) if SOLVING and not phi.has_pole else spread(reach)
        lowest = spread(-math.inf) if LINKING else pairs.min_exponent - (limit if SOLVING else z)
        columns = listed[: _keep(listed[:count], profits, best_profit, inverse, lowest)]
        group = Group(item, part, number, x, best_profit, best, z, z, columns, profits, densities, spread(1.0))
        z, slope, factor = _offsets(pairs, group)
        # An offset found on too few columns is too high, so it is a safe reach for a second try.
        again = (
            (SOLVING or (LINKING and BOXED and not recalled)) and pairs.min_exponent > -math.inf and bits(z > limit) > 0
        )
        if BOXED and (LINKING or not again):
            place = following
        if not again:
            group = Group(item, part, number, x, best_profit, best, z, slope, columns, profits, densities, factor)
            action(pairs, group, job)
            number += 1


def costs(x: np.ndarray, y: np.ndarray, j: int) -> Lanes:
    """From a group's rows to column j."""
    if DIMENSION == 0:
        return load(x, j)
    terms = metric.term(load(x, 0) - y[0, j])
    for k in range(1, DIMENSION):
        terms += metric.term(load(x, k) - y[k, j])
    return metric.finish(terms)


def exponent(group: Group, k: int, z: Lanes) -> Lanes:
    return load(group.depths, k) + z


def density(pairs: Pairs, group: Group, k: int) -> Lanes:
    if not phi.multiplicative:
        return load(group.densities, k)
    p = load(group.densities, k) * group.factor
    return where(p > pairs.min_density, p, 0.0)


def _measure(pairs: Pairs, item: int, x: np.ndarray, columns: np.ndarray, profits: np.ndarray) -> tuple[Lanes, Lanes]:
    """Fill in a group's heights. Returns their tops, and the columns that attain them."""
    y, g, best_profit, best = pairs.y[item], pairs.g[item], spread(-math.inf), spread(0.0)
    for k, j in enumerate(columns):
        profit = g[j] - costs(x, y, j)
        store(profits, k, profit)
        best_profit, best = maximum(profit, best_profit), where(profit > best_profit, j, best)
    return where(best_profit > -math.inf, best_profit, NO_PROFIT), best


def _keep(columns: np.ndarray, profits: np.ndarray, best_profit: Lanes, inverse_epsilon: float, lowest: Lanes) -> int:
    """Turn heights into depths, and move to the front the columns with one of at least `lowest`. Counts those."""
    count = np.uint64(0)
    for k, j in enumerate(columns):
        depth = (load(profits, k) - best_profit) * inverse_epsilon
        columns[count] = j
        store(profits, count, depth)
        count += np.uint64(bits(depth >= lowest) != 0)
    return int(np.int64(count))


def _offsets_of_potentials(pairs: Pairs, item: int, number: int, best_profit: Lanes, best: Lanes) -> Lanes:
    """Rounding could put them past a pole. Rows without weight, whose potentials mean nothing, count as empty."""
    a = load(pairs.a[item], number)
    z = (best_profit + load(pairs.z[item], number)) / pairs.epsilon[item] - phi.origin
    return where(a > 0, minimum(z, phi.exponent(1 / minimum(a, gather(pairs.b[item], best)))), NO_PROFIT)


def _offsets(pairs: Pairs, group: Group) -> tuple[Lanes, Lanes, Lanes]:
    """Algorithm 1. Fills in the densities, and returns z, the slope there and the densities' factor."""
    epsilon, b, z = pairs.epsilon[group.item], pairs.b[group.item], group.z
    softness, log_target = epsilon * pairs.inverse_rho, (group.best_profit - epsilon * phi.origin) * pairs.inverse_rho
    low = high = z
    if SOLVING:
        best_weight = where(group.best_profit > NO_PROFIT, gather(b, group.best), pairs.mass[group.item])
        low, high = phi.exponent(spread(1 / pairs.mass[group.item])), phi.exponent(1 / best_weight)
        if softness > 0:
            low, high = soft_bracket(low, high, best_weight, log_target, softness)
        z = high if phi.multiplicative else maximum(minimum(z, high), low)
    step, last = 0, z
    while True:
        mass = slope = spread(0.0)
        for k, j in enumerate(group.columns):
            t = exponent(group, k, z)
            if SINGLE and phi._costly and step > 0:
                p = _density_after(pairs, load(group.densities, k), t, z - last)
            else:
                p = phi.density(t)
            p = where(t > pairs.min_exponent, p, 0.0)
            store(group.densities, k, p)
            mass += b[j] * p
            slope = mass if phi.multiplicative else where(t > pairs.min_exponent, slope + b[j] * phi.slope(t, p), slope)
        if not SOLVING:
            return z, slope, spread(1.0)
        target = row_target(z, log_target, softness) if softness > 0 else spread(1.0)
        moved, low, high = root_step(step, z, low, high, mass, slope, target, softness)
        if phi.multiplicative:  # that step was exact
            factor = phi.density(moved - z)
            return moved, slope * factor, factor
        moved = where(is_solved(mass, target, pairs.transform_tol), z, moved)
        if step == MAX_ROOT_STEPS or bits(abs(moved - z) <= 0) == ALL:
            return z, slope, spread(1.0)
        z, last, step = moved, z, step + 1


def _density_after(pairs: Pairs, before: Lanes, t: Lanes, move: Lanes) -> Lanes:
    """Far pairs hardly feel a move of the offset, so the midpoint rule follows their densities closely enough."""
    change = move * phi.slope(t - move, before)
    growth = where(before > 0, abs(change) / before, where(t > pairs.min_exponent, 1.0, 0.0))
    if bits(growth * growth * growth > FAR_SHARE * pairs.transform_tol):
        return phi.density(t)
    return before + move * phi.slope(t - 0.5 * move, before + 0.5 * change)
