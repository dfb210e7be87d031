"""Solve exact transport by successive shortest augmenting paths, found by Dijkstra's algorithm on reduced costs.

Rows only ever send to their columns of least price C_ij - g_j. That is complementary slackness, so the plan is optimal
once it is complete. After each search, the potentials g fall by just enough to keep it so.

A search follows only a short list of candidate columns for each row. Each list comes with a *floor*, a lower bound on
the prices of all other columns, which stays true as potentials fall. A search that gets as far as a row's floor looks
among all columns again, so no pair that could shorten a path is missed.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..geometry.cost import Cost
from .cheapest import ColumnIndex, find_cheapest, index_of, shuffled
from .free_columns import raise_free_potentials
from .heap import Heap, decrease_key, empty_heap, pop, push
from .host_cost import HostCost, cost_at, host_cost, kernel_for
from .partial_plan import PartialPlan, add, empty_plan, take
from .tuning import CANDIDATES, EXACT_ROWS_PER_CALL, RANKING_WORK, SCANS_PER_RAISE, TIE_RTOL, WIDENING


class Candidates(NamedTuple):
    """For each row, the columns that were its cheapest when it last looked among all of them."""

    columns: np.ndarray  # (n, CANDIDATES)
    costs: np.ndarray  # (n, CANDIDATES)
    counts: np.ndarray  # (n,): how many of the places are filled
    floors: np.ndarray  # (n,): a lower bound on the prices of all other columns


class Dijkstra(NamedTuple):
    """The state of one shortest-path search. Member j of the queue is column j, and member m + i is row i's floor."""

    queue: Heap
    # These are (m,).
    distance: np.ndarray  # inf if not reached
    predecessor: np.ndarray  # the row that it was reached from
    reached: np.ndarray  # a list of the columns that have been reached
    # These are (n,).
    base: np.ndarray  # the distance that a column of price 0 would have by way of this row
    entry: np.ndarray  # the entry of the plan that it was reached by
    width: np.ndarray  # how many columns to look at next; 0 if not reached
    visited: np.ndarray  # a list of the rows that have been reached
    # These belong to the whole search.
    lengths: np.ndarray  # (2,): the lengths of `reached` and `visited`
    end: np.ndarray  # (1,): the nearest column with demand, or -1
    limit: np.ndarray  # (1,): its distance
    full_scans: np.ndarray  # (1,): the scans of all columns, in all searches since the free potentials were raised


def cheapest_plan(cost: Cost, g: Tensor, supply: np.ndarray, demand: np.ndarray, room: int) -> PartialPlan:
    """Return an optimal plan between `supply` (n,) and `demand` (m,), for a batch of one.

    The potentials g (m,) only speed it up. The plan can hold `room` entries at any time. Supply that no allowed pair
    can take stays unsent.
    """
    return sent_cheaply(cost, g, empty_plan(supply, demand, room))


def sent_cheaply(cost: Cost, g: Tensor, plan: PartialPlan) -> PartialPlan:
    """Send the rest of a plan's supply. Its entries so far must be among their rows' cheapest under g."""
    n, m = len(plan.supply), len(plan.demand)
    shape = n, CANDIDATES
    lists = Candidates(np.empty(shape, np.int32), np.empty(shape), np.zeros(n, np.int64), np.full(n, -math.inf))
    by_column = np.full(m, math.inf), np.empty(m, np.int64), np.empty(m, np.int64)
    by_row = np.empty(n), np.empty(n, np.int64), np.zeros(n, np.int64), np.empty(n, np.int64)
    whole = np.zeros(2, np.int64), np.empty(1, np.int64), np.empty(1), np.zeros(1, np.int64)
    search = Dijkstra(empty_heap(m + n), *by_column, *by_row, *whole)
    index, order = index_of(host_cost(cost, g)), shuffled(n)
    for start in range(0, n, EXACT_ROWS_PER_CALL):
        kernel_for(cost, _send)(index, lists, search, plan, order[start : start + EXACT_ROWS_PER_CALL])
    return plan


def _send(index: ColumnIndex, lists: Candidates, search: Dijkstra, plan: PartialPlan, rows: np.ndarray) -> None:
    """Send the supply of each of the `rows` along shortest augmenting paths, and update the potentials after each."""
    for root in rows:
        while plan.supply[root] > 0:
            full_scans = search.full_scans[0]
            _shortest_path(index, lists, search, plan, root)
            if search.end[0] >= 0:
                _augment(index.costs, search, plan, root)
            for column in search.reached[: search.lengths[0]]:
                if search.end[0] >= 0:
                    index.costs.g[column] -= max(search.limit[0] - search.distance[column], 0.0)
                search.distance[column] = math.inf
            for row in search.visited[: search.lengths[1]]:
                search.width[row] = 0
            if search.end[0] < 0:
                break
            affordable = search.full_scans[0] // SCANS_PER_RAISE
            if search.full_scans[0] > full_scans and raise_free_potentials(index, plan, lists.floors, affordable):
                search.full_scans[0] = 0


def _shortest_path(index: ColumnIndex, lists: Candidates, search: Dijkstra, plan: PartialPlan, root: int) -> None:
    """Run Dijkstra's algorithm from the row `root` to the nearest column with demand.

    The residual graph leads from a row to a column along any allowed pair, and back along the entries of the plan.
    """
    queue, g = search.queue, index.costs.g
    queue.size[0] = search.lengths[0] = search.lengths[1] = 0
    search.end[0], search.limit[0] = -1, math.inf
    _visit(lists, search, plan, g, root, 0.0, -math.inf)
    while queue.size[0] and queue.keys[0] < search.limit[0]:
        distance, end = queue.keys[0], search.end[0]
        if end >= 0 and search.limit[0] - distance <= TIE_RTOL * (abs(distance) + abs(g[end])):
            return
        member = pop(queue)
        if member >= len(g):
            _widen(index, lists, search, plan, member - len(g), distance)
            continue
        entry = plan.first[member]
        while entry >= 0:
            row = plan.row[entry]
            if not search.width[row]:
                search.entry[row] = entry
                _visit(lists, search, plan, g, row, distance - (plan.cost[entry] - g[member]), distance)
            entry = plan.following[entry]


def _visit(
    lists: Candidates, search: Dijkstra, plan: PartialPlan, g: np.ndarray, row: int, base: float, now: float
) -> None:
    """Relax a row's candidate columns, and queue its floor. `now` is the distance that the search has got to."""
    search.base[row], search.width[row], search.visited[search.lengths[1]] = base, CANDIDATES, row
    search.lengths[1] += 1
    for place in range(lists.counts[row]):
        column = lists.columns[row, place]
        _relax(search, plan, row, column, max(base + (lists.costs[row, place] - g[column]), now))
    if base + lists.floors[row] < search.limit[0]:
        push(search.queue, len(g) + row, max(base + lists.floors[row], now))


def _widen(index: ColumnIndex, lists: Candidates, search: Dijkstra, plan: PartialPlan, row: int, now: float) -> None:
    """Relax the columns beyond a row's list, now that the search has reached its floor.

    The first such look in a search becomes the row's new list. Later ones grow wider, up to a scan of all columns.
    """
    g, base, width = index.costs.g, search.base[row], search.width[row]
    is_dense = not len(index.costs.starts)
    if is_dense and width > CANDIDATES and (width * RANKING_WORK > len(g) or not len(index.tree.least)):
        search.full_scans[0] += 1
        for column in range(len(g)):
            _relax(search, plan, row, column, max(base + (cost_at(index.costs, row, column) - g[column]), now))
        return
    count, floor = find_cheapest(index, row, width)
    for place in range(count):
        column = index.found[place]
        cost = cost_at(index.costs, row, column)
        _relax(search, plan, row, column, max(base + (cost - g[column]), now))
        if width == CANDIDATES:
            lists.columns[row, place], lists.costs[row, place] = column, cost
    if width == CANDIDATES:
        lists.counts[row], lists.floors[row] = count, floor
    search.width[row] *= WIDENING
    if base + floor < search.limit[0]:
        push(search.queue, len(g) + row, max(base + floor, now))


def _relax(search: Dijkstra, plan: PartialPlan, row: int, column: int, distance: float) -> None:
    """Record a path to a column by way of `row`, if it is the shortest so far.

    `distance` is never below the last one popped, so rounding cannot reopen a column.
    """
    if distance >= min(search.distance[column], search.limit[0]):
        return
    search.predecessor[column] = row
    if plan.demand[column] > 0:
        search.end[0], search.limit[0] = column, distance
        return
    if search.distance[column] < math.inf:
        decrease_key(search.queue, column, distance)
    else:
        push(search.queue, column, distance)
        search.reached[search.lengths[0]] = column
        search.lengths[0] += 1
    search.distance[column] = distance


def _augment(costs: HostCost, search: Dijkstra, plan: PartialPlan, root: int) -> None:
    """Send as much mass along the path that was found as its supply, its demand and its backward entries allow."""
    column = search.end[0]
    mass, row = min(plan.supply[root], plan.demand[column]), search.predecessor[column]
    while row != root:
        mass = min(mass, plan.mass[search.entry[row]])
        row = search.predecessor[plan.column[search.entry[row]]]
    plan.supply[root] -= mass
    plan.demand[column] -= mass
    while column >= 0:
        row, previous = search.predecessor[column], -1
        if row != root:
            previous = plan.column[search.entry[row]]
            take(plan, search.entry[row], mass)
        add(plan, row, column, cost_at(costs, row, column), mass)
        column = previous
