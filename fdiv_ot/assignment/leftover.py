"""Complete a plan that falls a little short of its marginals, at little cost and along allowed pairs only."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.coupling import Coupling
from ..core.indexing import scatter
from ..core.tuning import ROUNDING_SLACK
from ..geometry.cost import Cost
from ..geometry.matrix import Matrix
from ..geometry.problem import Problem
from .duplicates import row_groups
from .greedy import greedy_plan
from .host_cost import host, part_of
from .paths import cheapest_plan
from .rerouting import rerouted
from .tuning import ENTRIES_PER_POINT, JITTER, NEGLIGIBLE_MASS, NEGLIGIBLE_SHARE, RELEASED_SHARES

# These are the rows, columns and masses of some entries.
Listed = tuple[Tensor, Tensor, Tensor]


class Completion(NamedTuple):
    """A feasible plan for one item: the given one times `kept`, plus fewer than n + m further entries."""

    cost: float
    kept: float
    row: Tensor
    column: Tensor
    mass: Tensor


def completion(
    problem: Problem, item: int, g: Tensor, supply: Tensor, demand: Tensor, cost: float, plan: Coupling | None
) -> Completion | None:
    """Complete a plan of this `cost`, whose rows lack `supply` (n,) and whose columns lack `demand` (m,).

    The missing mass is first sent greedily, which suits points. In a matrix, the pairs between the rows and columns
    that lack mass may all be forbidden or dear. So it is then sent optimally, with ever larger shares of the plan
    released and sent anew, until that is cheap. The last attempt is exact transport. None means that it is infeasible.
    The `plan` itself is needed only if the cost is sparse.
    """
    if problem.cost.pattern is not None and plan is not None:
        return _sparse_completion(problem, item, g, supply, demand, plan)
    a, b, best = problem.a[item], problem.b[item], None
    attempts = [(0.0, False), *((share, True) for share in RELEASED_SHARES if problem.cost.is_stored)]
    for share, optimally in attempts:
        wanted = supply.lerp(a, share), demand.lerp(b, share)
        entries = _sent(problem.cost, item, g, *wanted, optimally)
        if entries is None:
            continue
        row, column, mass = entries
        real = mass > (NEGLIGIBLE_SHARE * a[row].minimum(b[column])).clamp_max(NEGLIGIBLE_MASS)
        row, column, mass = _with_light_points(problem, item, wanted, (row[real], column[real], mass[real]))
        added = float(mass @ problem.cost.exactly_at(torch.full_like(row, item), row, column))
        if best is None or (1 - share) * cost + added < best.cost:
            best = Completion((1 - share) * cost + added, 1 - share, row, column, mass)
        if best.cost <= cost + ROUNDING_SLACK * abs(cost):
            break
    return best


def _sparse_completion(
    problem: Problem, item: int, g: Tensor, supply: Tensor, demand: Tensor, plan: Coupling
) -> Completion | None:
    """Send the mass that a `plan` on a sparse cost still lacks. The result replaces all its entries."""
    cost, own = problem.cost.of_items(slice(item, item + 1)), plan.item == item
    pattern, values = cost.pattern, cost.tensors[0]
    assert pattern is not None
    masses = scatter(plan.mass[own], pattern.find(0 * plan.item[own], plan.row[own], plan.column[own]), values)
    if (found := rerouted(cost, g, masses, (supply, demand), problem.b[item])) is None:
        return None
    used = found > 0
    return Completion(float(found[used] @ values[used]), 0.0, pattern.row[used], pattern.column[used], found[used])


def _with_light_points(problem: Problem, item: int, wanted: tuple[Tensor, Tensor], entries: Listed) -> Listed:
    """Add an entry from each point that still lacks a real share of its weight to its cheapest partner.

    What stays unsent is only rounding in the sums, but that can be the whole of a very light point.
    """
    weights = problem.a[item], problem.b[item]
    for side in range(2):
        lacking = wanted[side].index_add(0, entries[side], -entries[2])
        partners = weights[1 - side].nonzero()[:, 0]
        points = ((lacking > NEGLIGIBLE_SHARE * weights[side]) & (weights[side] > 0)).nonzero()[:, 0]
        if len(points):
            cost = part_of(problem.cost.transposed() if side else problem.cost, item, points, partners)
            nearest = torch.empty_like(points)
            for rows in cost.row_blocks():
                nearest[rows] = partners[cost.block(rows)[0].argmin(1)]
            added = (nearest, points, lacking[points]) if side else (points, nearest, lacking[points])
            row, column, mass = map(torch.cat, zip(entries, added, strict=True))
            entries = row, column, mass
    return entries


def _sent(whole: Cost, item: int, g: Tensor, supply: Tensor, demand: Tensor, optimally: bool) -> Listed | None:
    """Return the rows, columns and masses of a plan with these marginals, or None if forbidden pairs are in the way."""
    rows, columns = supply.nonzero()[:, 0], demand.nonzero()[:, 0]
    if not len(rows) or not len(columns):
        return rows[:0], columns[:0], supply[:0]
    if whole.low_dimensional:  # the tree over the columns needs them in k-d order
        columns = columns[row_groups(part_of(whole, item, rows, columns).transposed()).order]
    cost, masses = part_of(whole, item, rows, columns), (host(supply[rows]), host(demand[columns]))
    if optimally:
        room = ENTRIES_PER_POINT * (len(rows) + len(columns))
        plan = cheapest_plan(_without_ties(cost), g[columns], *masses, room=room)
    else:
        plan = greedy_plan(cost, g[columns], *masses)
    if min(plan.supply.sum(), plan.demand.sum()) > NEGLIGIBLE_MASS:
        return None
    row, column, mass = (torch.from_numpy(part).to(g.device) for part in plan.entries())
    return rows[row], columns[column], mass


def _without_ties(cost: Cost) -> Cost:
    """Add a little noise to the costs, in proportion to each cost and to a typical one."""
    values = host(cost.block(slice(None)))
    sizes = np.abs(values, where=np.isfinite(values), out=np.zeros_like(values))
    sizes += np.median(sizes[sizes > 0]) if sizes.any() else 1
    return Matrix(torch.from_numpy(values + JITTER * sizes * np.random.default_rng(0).random(sizes.shape)))
