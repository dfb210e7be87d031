"""The kernels that set up each stage of a fused solve, and that hand over the result of the last."""

from typing import NamedTuple

import triton.language as tl

from ....core.control import SolverState
from ....core.records import FusedRules
from ....core.set_up import (
    coarse_density,
    coarse_entries,
    filled_dimension,
    is_outlier,
    move_cost,
    needs_winsorising,
    outlier_weight,
    point_concentrations,
    point_spread,
    resolvable_epsilon,
    spread_over_epsilon,
    tail_may_matter,
    typical_cost,
)
from ....core.stopping import StopCriteria
from ....formulas import Values, maximum, where
from ....geometry.point_scales import Covariances
from ..decisions import BEGIN, DONE
from ..item import (
    Item,
    Nodes,
    ceil_div,
    criteria_of,
    field_pointer,
    int_parameter,
    item_number,
    item_of,
    load_numbers,
    nodes_below,
    part_bounds,
    read,
    residuals_of,
    scalar,
    set_scalar,
    share_of_program,
    state_of,
    write,
)
from ..layout import (
    CRITERIA,
    EPSILON,
    FIELDS,
    HALF_SQUARE,
    INFINITY,
    IS_ACCEPTED,
    IS_OUTLIER,
    ITEMS,
    MOVE_COST,
    NEIGHBOUR_COST,
    NEXT_PHASE,
    PARAMETERS_SIZE,
    PASSES,
    POTENTIAL,
    SCALARS_SIZE,
    START_POTENTIAL,
    STATE,
    WEIGHT,
    Buffers,
    Z,
)
from ..variant import BLOCK, BOX_AXES, HAS_FLOAT32
from .clouds import CENTRE, EFFECTIVE_SIZE, FARTHEST, IS_VALID, RADIUS, Clouds


class Stage(NamedTuple):
    """What one stage solves. Its nodes are the weighted means of *runs* of neighbouring points."""

    n: Values  # the points of x as the user gave it
    m: Values
    x_run: Values
    y_run: Values
    is_prolongation: Values  # if 1, the rows come from y, and there is one transform in place of a descent
    is_first: Values


# A stage's `Buffers.parameters` go on with its `Stage`, the `FusedRules`, and the scalars that its descent would start
# with if the spread were 1.
STAGE_SIZE, RULES_SIZE = len(Stage._fields), len(FusedRules._fields)
STAGE, RULES, FIRST_SCALARS = PARAMETERS_SIZE, PARAMETERS_SIZE + STAGE_SIZE, PARAMETERS_SIZE + STAGE_SIZE + RULES_SIZE
SCALAR_LANES = 1 << (SCALARS_SIZE - 1).bit_length()
STATE_EPSILON, STEPS = (STATE + SolverState._fields.index(name) for name in ("epsilon", "steps"))
TARGET_EPSILON, SPREAD, COST_ATOL, FULL_SPREAD, MAX_ENTRIES, MAX_DENSITY = (
    CRITERIA + StopCriteria._fields.index(name)
    for name in ("epsilon", "spread", "cost_atol", "full_spread", "max_entries", "max_density")
)


def begin_stage(buffers: Buffers, earlier: Buffers, clouds: Clouds, sums: Covariances, epsilons: Values) -> None:
    """Fill the buffers of a stage, which starts from the `earlier` one if that has a result.

    `sums` are those of the `clouds`, and `epsilons` (B,) holds each item's ε, or 0 for the default.
    """
    item = item_of(buffers, item_number(buffers))
    before, stage = item_of(earlier, item.number), Stage(*load_numbers(item.parameters + STAGE, STAGE_SIZE))
    rules = FusedRules(*load_numbers(item.parameters + RULES, RULES_SIZE))
    is_warm = stage.is_first == 0
    if is_warm:
        is_warm = (scalar(before, NEXT_PHASE) == DONE) & (scalar(before, PASSES) > 0)
    spread = _spread(item, rules, sums, _winsorised_copy(item))
    start, stride = share_of_program(item)
    if start == 0:
        _set_scalars(item, before, stage, rules, clouds, sums, spread, tl.load(epsilons + item.number), is_warm)
    for block in range(start, ceil_div(item.n, BLOCK) + ceil_div(item.m, BLOCK), stride):
        first, end = part_bounds(item, block, BLOCK)
        nodes, is_row = nodes_below(first + tl.arange(0, BLOCK), end), first < item.n
        for field in range(FIELDS):
            tl.store(field_pointer(item, field) + nodes.index, 0.0, nodes.mask)
        weight = _store_points(item, stage, clouds, sums, nodes, is_row)
        tl.debug_barrier()
        if is_row:
            write(item, Z, nodes, INFINITY + weight)
        else:
            _set_columns(item, stage, rules, clouds, sums, nodes, weight, spread)
            if is_warm:  # These columns were the earlier stage's rows.
                write(item, START_POTENTIAL, nodes, read(before, POTENTIAL, Nodes(nodes.index - item.n, nodes.mask)))


def _winsorised_copy(item: Item) -> Values:
    """Return the number of the item's winsorised copy in the `Clouds`."""
    return item.number + int_parameter(item.parameters, ITEMS)


def _summary(item: Item, clouds: Clouds, side: Values) -> Values:
    return clouds.summaries + (2 * item.number + side) * (CENTRE + item.d)


def _square_between_means(item: Item, sums: Covariances, number: Values) -> Values:
    squares = tl.zeros((BLOCK,), tl.float64)
    for first in range(0, item.d, BLOCK):
        axes = first + tl.arange(0, BLOCK)
        x = tl.load(sums.x_mean + number * item.d + axes, axes < item.d, 0.0)
        difference = x - tl.load(sums.y_mean + number * item.d + axes, axes < item.d, 0.0)
        squares += difference * difference
    return tl.sum(squares)


def _spread(item: Item, rules: FusedRules, sums: Covariances, number: Values) -> Values:
    square = _square_between_means(item, sums, number) + tl.load(sums.x_trace + number) + tl.load(sums.y_trace + number)
    return point_spread(rules, tl.load(sums.variance + number), square)


def _set_scalars(
    item: Item,
    before: Item,
    stage: Stage,
    rules: FusedRules,
    clouds: Clouds,
    sums: Covariances,
    spread: Values,
    given: Values,
    is_warm: Values,
) -> None:
    """Scale the criteria to the item, and choose its first and its target ε.

    The means of runs stand poorly for outliers, so an item with far ones skips all stages but the last.
    """
    lanes, inner = tl.arange(0, SCALAR_LANES), _winsorised_copy(item)
    first_scalars = tl.load(item.parameters + FIRST_SCALARS + lanes, lanes < SCALARS_SIZE, 0.0)
    tl.store(item.scalars + lanes, first_scalars, lanes < SCALARS_SIZE)
    tl.debug_barrier()
    x, y, d = _summary(item, clouds, 0), _summary(item, clouds, 1), item.d.to(tl.float64)
    sizes = tl.load(x + EFFECTIVE_SIZE), tl.load(y + EFFECTIVE_SIZE)
    reach = tl.load(x + FARTHEST), tl.load(y + FARTHEST)
    traces = tl.load(sums.x_trace + inner), tl.load(sums.y_trace + inner)
    dimension = filled_dimension(traces[0], traces[1], tl.load(sums.variance + inner), d)
    first, last, factor = point_concentrations(rules, sizes, maximum(reach[0], reach[1]), spread, dimension, d)
    target = resolvable_epsilon(where(given > 0, given, factor * spread / spread_over_epsilon(last)), spread)
    full_spread = maximum(_spread(item, rules, sums, item.number), spread)
    epsilon, steps = maximum(full_spread / spread_over_epsilon(first), target), 0 * given
    if is_warm:
        epsilon, steps = scalar(before, EPSILON), state_of(before).steps
    set_scalar(item, STATE_EPSILON, epsilon)
    set_scalar(item, STEPS, steps)
    set_scalar(item, TARGET_EPSILON, target)
    set_scalar(item, SPREAD, spread)
    set_scalar(item, FULL_SPREAD, full_spread)
    set_scalar(item, COST_ATOL, scalar(item, COST_ATOL) * spread)
    set_scalar(item, IS_ACCEPTED, tl.load(x + IS_VALID) * tl.load(y + IS_VALID))
    if criteria_of(item).is_coarse > 0:
        rows, columns = maximum(sizes[0] / stage.x_run, 1.0), maximum(sizes[1] / stage.y_run, 1.0)
        set_scalar(item, MAX_DENSITY, coarse_density(rows, columns))
        set_scalar(item, MAX_ENTRIES, where(rules.limits_entries > 0, coarse_entries(rows + columns), INFINITY))
        is_far = needs_winsorising(reach[0], tl.load(x + RADIUS)) | needs_winsorising(reach[1], tl.load(y + RADIUS))
        set_scalar(item, NEXT_PHASE, tl.where(is_far | ((stage.is_prolongation > 0) & ~is_warm), DONE, BEGIN))


def _store_points(item: Item, stage: Stage, clouds: Clouds, sums: Covariances, nodes: Nodes, is_row: Values) -> Values:
    """Store the weights and the points of a block of nodes, in both precisions, and return the weights."""
    is_x, n, m = is_row == (stage.is_prolongation == 0), stage.n.to(tl.int32), stage.m.to(tl.int32)
    run, end = tl.where(is_x, stage.x_run, stage.y_run).to(tl.int32), item.number * (n + m) + tl.where(is_x, n, n + m)
    first = end - tl.where(is_x, n, m) + (nodes.index - tl.where(is_row, 0, item.n)) * run
    weight, square = tl.zeros((BLOCK,), tl.float64), tl.zeros((BLOCK,), tl.float64)
    for k in range(run):
        weight += tl.load(clouds.weights + first + k, first + k < end, 0.0)
    for axis in range(item.d):
        # The mean is taken relative to the run's first point, so that a run of one is exact.
        point, moment = tl.load(clouds.points + first * item.d + axis), tl.zeros((BLOCK,), tl.float64)
        for k in range(1, run):
            other = tl.load(clouds.points + (first + k) * item.d + axis, first + k < end, 0.0)
            moment += tl.load(clouds.weights + first + k, first + k < end, 0.0) * (other - point)
        point += tl.where(weight > 0, moment / weight, 0.0)
        places = nodes.index.to(tl.int64) * item.d + axis
        tl.store(item.points + places, point, nodes.mask)
        if HAS_FLOAT32:
            of_means = _winsorised_copy(item) * item.d + axis
            centred = point - 0.5 * (tl.load(sums.x_mean + of_means) + tl.load(sums.y_mean + of_means))
            tl.store(item.points32 + places, centred, nodes.mask)
            square += centred * centred
    write(item, WEIGHT, nodes, weight)
    write(item, HALF_SQUARE, nodes, 0.5 * square)
    return weight


def _set_columns(
    item: Item,
    stage: Stage,
    rules: FusedRules,
    clouds: Clouds,
    sums: Covariances,
    nodes: Nodes,
    weight: Values,
    spread: Values,
) -> None:
    """Store the `Sensitivity` of a block of columns, and their mean costs as the start of a cold descent."""
    summary, n, m = _summary(item, clouds, 1), stage.n.to(tl.int32), stage.m.to(tl.int32)
    is_finest = (stage.x_run * stage.y_run == 1) & (stage.is_prolongation == 0)
    inner, place = clouds.points + (_winsorised_copy(item) * (n + m) + n) * item.d, nodes.index - item.n
    to_centre = tl.zeros((BLOCK,), tl.float64)
    to_rows, to_next = to_centre, to_centre
    for axis in range(item.d):
        point = tl.load(item.points + nodes.index.to(tl.int64) * item.d + axis)
        move = point - tl.load(summary + CENTRE + axis)
        across = point - tl.load(sums.x_mean + item.number * item.d + axis)
        to_centre, to_rows = to_centre + move * move, to_rows + across * across
        if BOX_AXES > 0:
            step = tl.load(inner + place % m * item.d + axis) - tl.load(inner + (place + 1) % m * item.d + axis)
            to_next += step * step
    outlying = is_outlier(tl.sqrt(to_centre), tl.load(summary + RADIUS)) & (stage.is_prolongation == 0)
    write(item, IS_OUTLIER, nodes, outlier_weight(outlying, weight, stage.y_run / tl.load(summary + EFFECTIVE_SIZE)))
    if is_finest:  # The cost of a coarse level is of no account.
        to_typical = move_cost(outlying, typical_cost(rules, to_centre), spread)
        write(item, MOVE_COST, nodes, to_typical)
        write(item, NEIGHBOUR_COST, nodes, typical_cost(rules, to_next) if BOX_AXES > 0 else to_typical)
    variance = tl.load(sums.x_trace + item.number)
    offset = typical_cost(rules, variance + _square_between_means(item, sums, item.number))  # it would only take digits
    write(item, START_POTENTIAL, nodes, typical_cost(rules, variance + to_rows) - offset)


def judge(buffers: Buffers, epsilons: Values) -> None:
    """Leave IS_ACCEPTED set only in the items that have plainly converged, at the ε that was asked."""
    item = item_of(buffers, item_number(buffers))
    if share_of_program(item)[0] == 0:
        rules, given = FusedRules(*load_numbers(item.parameters + RULES, RULES_SIZE)), tl.load(epsilons + item.number)
        residuals, highest = residuals_of(item), where(given > 0, given, criteria_of(item).epsilon)
        is_solved = (state_of(item).converged == 1) & (scalar(item, EPSILON) <= highest)
        loses_tail = tail_may_matter(rules, residuals, item.n.to(tl.float64) * item.m, given)
        set_scalar(item, IS_ACCEPTED, where(is_solved & ~loses_tail, scalar(item, IS_ACCEPTED), 0.0))
