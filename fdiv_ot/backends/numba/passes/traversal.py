"""The loop of every pass: visit each group of eight rows, one row to a lane, with the columns that can matter to it.

A pair's exponent is t_ij = h_ij + z_i. Here h_ij = (profit_ij - best_profit_i) / ε ≤ 0 is its *relative exponent*, and
z_i is the row's largest exponent. The pair is in the plan only if t_ij > `min_exponent`, so only if its profit is near
the row's best. For points in k-d order, `boxes` rules out most other columns without computing their costs, so a pass
takes about n log n yet is exact.

A pass has one of three modes. By default z is given. With FINDING_Z it is found, which is the c-transform. With LINKING
it follows from a given f, and columns beyond the plan are wanted too.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ....core.partial import max_exponent
from ....core.penalty import row_target
from ....core.root_finding import NO_PROFIT, exponential_root, exponential_start, is_solved, root_step, soft_bracket
from ....core.tuning import MAX_ROOT_STEPS
from ..compiler import built_with
from ..runtime.atomics import NEXT, STOP, atomic_load, fetch_add
from ..runtime.lanes import ALL_LANES, Lanes, bitmask, broadcast, gather, lane_max, load, maximum, minimum, store, where
from ..tuning import GROUP_Z_MARGIN, MIDPOINT_TOL_SHARE, MIN_SHORTLIST, ROW_Z_MARGIN, Z_BOUND_DECAY
from .boxes import prune_columns, reset_boxes
from .lists import SparseCosts, unpack_group
from .shortlists import read_shortlist, write_shortlist

# These are chosen per kernel; see `compiler.kernel`.
phi: Any = None  # the divergence
metric: Any = None
DIMENSION = 0  # of the points, or 0 if costs are read from a matrix
BOXED = False  # whether `boxes` prunes the columns
FINDING_Z = False
LINKING = False
SINGLE = False  # whether densities good to 1e-7 will do
action: Any = None  # what to do with each group: a function of `actions`, or `links.find_links`


class PassInputs(NamedTuple):
    """What a pass reads. Rows and columns are padded to a multiple of eight, with zero weights."""

    x: np.ndarray  # panels of points (B, groups, DIMENSION · 8), or of costs (B, groups, m · 8) from `first_group` on
    y: np.ndarray  # (B, DIMENSION, m)
    a: np.ndarray  # (B, n)
    b: np.ndarray  # (B, m)
    g: np.ndarray  # (B, m); -inf where b is zero
    z: np.ndarray  # (B, n); with FINDING_Z it is a guess or +inf, and with LINKING it holds f
    epsilon: np.ndarray  # (B,)
    mass: np.ndarray  # (B,): Σ b
    shortlists: np.ndarray  # (B, groups · capacity), as `shortlists` describes
    keeps_shortlists: np.ndarray  # (B,): whether a transform writes the shortlists, and the search for links reads them
    sparse_costs: SparseCosts  # unless these are empty, they replace the costs in x
    # These six are as in `Problem`, with the rows' 1 / ρ.
    min_exponent: float
    min_density: float
    inverse_rho: float
    ceiling: float
    transform_tol: float
    root_tol: float
    # The pass covers the groups from `first_group` up to `last_group`, exclusive, in this many parts for each item.
    first_group: int
    last_group: int
    parts: int


class Scratch(NamedTuple):
    """The working space of a pass, with one slice for each thread."""

    lanes: np.ndarray  # (threads, 3, (m + DIMENSION) · 8): a group's profits, its densities, and its unpacked costs
    columns: np.ndarray  # (threads, 2, m + 32): a group's columns, and the index that `unpack_group` keeps of them
    tiles: np.ndarray  # (threads, tree depth, m / 8): the tiles of columns that each enclosing box keeps
    boxes: np.ndarray  # (threads, tree depth + 8, 8), as `boxes` lays it out


class RowGroup(NamedTuple):
    """What an action is told about its eight rows."""

    item: int
    part: int
    number: int  # the rows are 8 · number and the next seven
    x: np.ndarray  # the panel of their points, or of their costs
    best_profit: Lanes
    best_column: Lanes  # the column that attains it
    z: Lanes
    slope: Lanes  # Σ_j b_j φ*''_ij, roughly
    columns: np.ndarray  # those that were kept
    # These two have one tile for each of `columns`. An action may overwrite them.
    relative_exponents: np.ndarray
    densities: np.ndarray  # to be read through `density`
    density_factor: Lanes  # what `density` multiplies them by, if φ*' is an exponential


def traverse(
    thread: int, counters: np.ndarray, inputs: PassInputs, scratch: Scratch, active: np.ndarray, operands: Any
) -> None:
    """Call `action` on every group of rows of the `active` (B,) items, in the parts that this thread claims."""
    while True:
        item, part = divmod(fetch_add(counters, NEXT, 1), inputs.parts)
        if item >= len(active):
            return
        if active[item]:
            traverse_part(thread, counters, inputs, scratch, operands, item, part)


def groups_of(inputs: PassInputs, part: int) -> tuple[int, int]:
    """Return the first group of a part, and the one after its last."""
    count = inputs.last_group - inputs.first_group
    return inputs.first_group + count * part // inputs.parts, inputs.first_group + count * (part + 1) // inputs.parts


@built_with(inline="always")
def traverse_part(
    thread: int, counters: np.ndarray, inputs: PassInputs, scratch: Scratch, operands: Any, item: int, part: int
) -> None:
    """Call `action(inputs, group, operands)` on each group of rows in one part of an item."""
    profits, densities, candidates = scratch.lanes[thread, 0], scratch.lanes[thread, 1], scratch.columns[thread, 0]
    (start, stop), inverse_epsilon = groups_of(inputs, part), 1 / inputs.epsilon[item]
    number, z, retry, z_bound = start, broadcast(math.inf), False, math.inf
    capacity = inputs.shortlists.shape[1] // inputs.last_group * inputs.keeps_shortlists[item]
    shortlists, place = inputs.shortlists[item][start * capacity : stop * capacity], 0
    if BOXED:
        reset_boxes(scratch, thread)
    while number < stop and not atomic_load(counters, STOP):
        # 1. Guess a bound on the group's z. Where there is no guess, the previous group's z serves.
        if not (retry or LINKING):
            z = where(load(inputs.z[item], number) < math.inf, load(inputs.z[item], number), z)
            if FINDING_Z and phi.multiplicative and inputs.inverse_rho > 0:  # see `exponential_start`
                z = maximum(z, 0.0)
        z_bound = max(lane_max(z), Z_BOUND_DECAY * z_bound if LINKING and z_bound < math.inf else -math.inf)
        if FINDING_Z or LINKING:
            z_bound = 0.0 if phi.has_pole else z_bound + GROUP_Z_MARGIN * (abs(z_bound) + 1)

        # 2. List the columns that may matter under that bound.
        is_sparse = DIMENSION == 0 and len(inputs.sparse_costs.starts) > 0
        x = scratch.lanes[thread, 2] if is_sparse else inputs.x[item, number - (0 if DIMENSION else inputs.first_group)]
        if BOXED:
            count, next_place = read_shortlist(shortlists, place, candidates) if LINKING and not retry else (0, place)
            shortlisted = count >= MIN_SHORTLIST
            if not shortlisted:
                count = prune_columns(inputs, scratch, thread, item, number, z_bound)
            if FINDING_Z:
                next_place = write_shortlist(shortlists, place, candidates[:count])
        elif is_sparse:
            count = unpack_group(inputs, item, number, z_bound, x, scratch.columns[thread])
        else:
            count = inputs.g.shape[1]
            for j in range(count):
                candidates[j] = j

        # 3. Compute their profits, and keep those that may be in the plan of any of the rows.
        best_profit, best_column = _fill_profits(inputs, item, x, candidates[:count], profits)
        if LINKING:
            z = _z_of_potential(inputs, item, number, best_profit, best_column)
        if FINDING_Z and not phi.has_pole:
            row_bounds = minimum(z + ROW_Z_MARGIN * (abs(z) + 1), z_bound)
        else:
            row_bounds = broadcast(z_bound)
        min_relative = broadcast(-math.inf) if LINKING else inputs.min_exponent - (row_bounds if FINDING_Z else z)
        columns = candidates[: _keep_columns(candidates[:count], profits, best_profit, inverse_epsilon, min_relative)]

        # 4. Compute the densities, and z if it is to be found. The slope and the factor are not known before that.
        group = RowGroup(
            item=item,
            part=part,
            number=number,
            x=x,
            best_profit=best_profit,
            best_column=best_column,
            z=z,
            slope=z,
            columns=columns,
            relative_exponents=profits,
            densities=densities,
            density_factor=broadcast(1.0),
        )
        z, slope, factor = _fill_densities(inputs, group)

        # 5. Act on the group, unless z broke the bound. A z found on too few columns is too high, so it is a safe bound
        # for the retry.
        is_guessed = FINDING_Z or (LINKING and BOXED and not shortlisted)
        retry = is_guessed and inputs.min_exponent > -math.inf and bitmask(z > row_bounds) > 0
        if BOXED and (LINKING or not retry):
            place = next_place
        if not retry:
            group = RowGroup(
                item=item,
                part=part,
                number=number,
                x=x,
                best_profit=best_profit,
                best_column=best_column,
                z=z,
                slope=slope,
                columns=columns,
                relative_exponents=profits,
                densities=densities,
                density_factor=factor,
            )
            action(inputs, group, operands)
            number += 1


def costs(x: np.ndarray, y: np.ndarray, j: int) -> Lanes:
    """Return C_ij from the eight rows of the panel x to column j."""
    if DIMENSION == 0:
        return load(x, j)
    terms = metric.term(load(x, 0) - y[0, j])
    for k in range(1, DIMENSION):
        terms += metric.term(load(x, k) - y[k, j])
    return metric.finish(terms)


def exponent(group: RowGroup, k: int, z: Lanes) -> Lanes:
    """Return t_ij = h_ij + z_i at the group's kth column."""
    return load(group.relative_exponents, k) + z


def density(inputs: PassInputs, group: RowGroup, k: int) -> Lanes:
    """Return p_ij = φ*'(t_ij) at the group's kth column, or 0 for a pair that is not in the plan."""
    if not phi.multiplicative:
        return load(group.densities, k)
    p = load(group.densities, k) * group.density_factor
    return where(p > inputs.min_density, p, 0.0)


def _fill_profits(
    inputs: PassInputs, item: int, x: np.ndarray, columns: np.ndarray, profits: np.ndarray
) -> tuple[Lanes, Lanes]:
    """Store g_j - C_ij for each of `columns` in `profits`. Return each row's best profit, and its column."""
    y, g, best_profit, best_column = inputs.y[item], inputs.g[item], broadcast(-math.inf), broadcast(0.0)
    for k, j in enumerate(columns):
        profit = g[j] - costs(x, y, j)
        store(profits, k, profit)
        best_profit, best_column = maximum(profit, best_profit), where(profit > best_profit, j, best_column)
    return where(best_profit > -math.inf, best_profit, NO_PROFIT), best_column


def _keep_columns(
    columns: np.ndarray, profits: np.ndarray, best_profit: Lanes, inverse_epsilon: float, min_relative: Lanes
) -> int:
    """Move to the front the columns where any row has h_ij ≥ `min_relative`, and return their number.

    Their `profits` are overwritten with h_ij = (profit_ij - best_profit_i) / ε.
    """
    count = np.uint64(0)
    for k, j in enumerate(columns):
        relative = (load(profits, k) - best_profit) * inverse_epsilon
        columns[count] = j
        store(profits, count, relative)
        count += np.uint64(bitmask(relative >= min_relative) != 0)
    return int(np.int64(count))


def _z_of_potential(inputs: PassInputs, item: int, number: int, best_profit: Lanes, best_column: Lanes) -> Lanes:
    """Return z = (best_profit + f) / ε - origin for a group's rows.

    Rounding could put it past a pole, so it is capped where the best pair would carry its lighter end's whole weight.
    Rows without weight, whose potentials mean nothing, count as empty.
    """
    a = load(inputs.a[item], number)
    z = (best_profit + load(inputs.z[item], number)) / inputs.epsilon[item] - phi.origin
    return where(a > 0, minimum(z, phi.exponent(1 / minimum(a, gather(inputs.b[item], best_column)))), NO_PROFIT)


def _fill_densities(inputs: PassInputs, group: RowGroup) -> tuple[Lanes, Lanes, Lanes]:
    """Fill in the group's densities, and return z, the slope there, and the `density_factor`.

    With FINDING_Z, this solves Σ_j b_j φ*'(h_ij + z_i) = target for z, by the paper's Algorithm 1 as in
    `core.root_finding`. Otherwise it takes the group's z as it is.
    """
    epsilon, b, z = inputs.epsilon[group.item], inputs.b[group.item], group.z
    softness, log_target = epsilon * inputs.inverse_rho, (group.best_profit - epsilon * phi.origin) * inputs.inverse_rho
    low = high = best_weight = z
    if FINDING_Z:
        best_weight = where(group.best_profit > NO_PROFIT, gather(b, group.best_column), inputs.mass[group.item])
        low, high = phi.exponent(broadcast(1 / inputs.mass[group.item])), phi.exponent(1 / best_weight)
        if softness > 0 and phi.multiplicative:
            high = exponential_start(high, best_weight, log_target, softness)
        elif softness > 0:
            low, high = soft_bracket(low, high, best_weight, log_target, softness)
        elif inputs.ceiling < math.inf:
            highest = max_exponent(inputs.ceiling, group.best_profit, epsilon, phi.origin)
            low, high = minimum(low, highest), minimum(high, highest)
        z = high if phi.multiplicative else maximum(minimum(z, high), low)
    step, previous_z = 0, z
    while True:
        # Two halves of each sum take turns, so that no addition waits for the one before.
        mass = other_mass = slope = other_slope = broadcast(0.0)
        for k, j in enumerate(group.columns):
            t = exponent(group, k, z)
            if SINGLE and phi._costly and step > 0:
                p = _density_after(inputs, load(group.densities, k), t, z - previous_z)
            else:
                p = phi.density(t)
            p = where(t > inputs.min_exponent, p, 0.0)
            store(group.densities, k, p)
            mass, other_mass = other_mass, mass + b[j] * p
            if not phi.multiplicative:
                slope, other_slope = other_slope, where(t > inputs.min_exponent, slope + b[j] * phi.slope(t, p), slope)
        mass += other_mass
        slope = mass if phi.multiplicative else slope + other_slope
        if not FINDING_Z:
            return z, slope, broadcast(1.0)
        target = row_target(z, log_target, softness) if softness > 0 else broadcast(1.0)
        next_z, low, high = root_step(step, z, low, high, mass, slope, target, softness)
        if phi.multiplicative:  # scaling the densities then solves the equation exactly
            if softness > 0:
                next_z = exponential_root(z, mass, best_weight, log_target, softness)
            factor = phi.density(next_z - z)
            return next_z, slope * factor, factor
        next_z = where(is_solved(mass, target, inputs.root_tol), z, next_z)
        if step == MAX_ROOT_STEPS or bitmask(abs(next_z - z) <= 0) == ALL_LANES:
            return z, slope, broadcast(1.0)
        z, previous_z, step = next_z, z, step + 1


def _density_after(inputs: PassInputs, before: Lanes, t: Lanes, move: Lanes) -> Lanes:
    """Return φ*'(t), given its value `before` the exponent rose by `move`.

    Far pairs hardly feel a move of z. So if no lane changes much, the midpoint rule replaces a costly evaluation.
    """
    change = move * phi.slope(t - move, before)
    growth = where(before > 0, abs(change) / before, where(t > inputs.min_exponent, 1.0, 0.0))
    if bitmask(growth * growth * growth > MIDPOINT_TOL_SHARE * inputs.transform_tol):
        return phi.density(t)
    return before + move * phi.slope(t - 0.5 * move, before + 0.5 * change)
