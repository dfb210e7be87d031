"""Exact transport by shortest augmenting paths, on a short list of columns for each row.

Rows only ever send to their cheapest columns, so the plan is optimal once it is complete. Each list comes with a
floor under the prices of all other columns, which stays true as potentials fall. A search that gets as far as a
row's floor looks at all columns again, so no pair that could shorten a path is missed.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..geometry.cost import Cost
from .cheapest import Finder, find, finder_of, scrambled
from .heap import Heap, empty_heap, lower, pop, push
from .host_cost import HostCost, cost_at, host_cost, kernel_for
from .lifting import lift
from .shipments import Shipments, add, no_shipments, take

# Columns on a row's list.
LISTED = 24
# Each further time that one search reaches a row's floor, it looks at this many times more columns.
WIDENING = 4
# Ranking a column takes about as long as pricing this many, so a wide look prices them all instead.
RANKING_WORK = 32
# Distances this close, relative to the numbers that they are made of, are tied: the rest is rounding.
TIED = 1e-14
# Free columns are lifted after this many looks at all columns for each of them. A lift takes the time of two.
LOOKS_PER_LIFT = 2
# Rows for one call of the kernel, between which Python can be interrupted.
ROWS_PER_CALL = 128


class Lists(NamedTuple):
    columns: np.ndarray  # (n, LISTED)
    costs: np.ndarray
    counts: np.ndarray  # (n,)
    floors: np.ndarray


class Search(NamedTuple):
    """Dijkstra's. Member j of the queue is column j, and member m + i is the floor of row i."""

    queue: Heap
    # By column
    distance: np.ndarray  # inf if not reached
    sender: np.ndarray  # the row that it was reached from
    reached: np.ndarray  # a list of columns
    # By row
    base: np.ndarray  # the distance of a column of price 0, by way of this row
    entry: np.ndarray  # the entry that it was reached by
    width: np.ndarray  # how many columns to look at next; 0 if not reached
    visited: np.ndarray  # a list of rows
    # Of the whole search
    lengths: np.ndarray  # (2,): of `reached` and `visited`
    end: np.ndarray  # (1,): the nearest column with demand, or -1
    limit: np.ndarray  # (1,): its distance
    looks: np.ndarray  # (1,): at all columns, in all searches since the last lift


def cheapest_plan(cost: Cost, g: Tensor, supply: np.ndarray, demand: np.ndarray, room: int) -> Shipments:
    """The optimal plan, which may have `room` entries at any time. Supply that no allowed pair can take is left."""
    n, m = len(supply), len(demand)
    lists = Lists(np.empty((n, LISTED), np.int32), np.empty((n, LISTED)), np.zeros(n, np.int64), np.full(n, -math.inf))
    by_column = np.full(m, math.inf), np.empty(m, np.int64), np.empty(m, np.int64)
    by_row = np.empty(n), np.empty(n, np.int64), np.zeros(n, np.int64), np.empty(n, np.int64)
    whole = np.zeros(2, np.int64), np.empty(1, np.int64), np.empty(1), np.zeros(1, np.int64)
    search = Search(empty_heap(m + n), *by_column, *by_row, *whole)
    finder, plan, order = finder_of(host_cost(cost, g)), no_shipments(supply, demand, room), scrambled(n)
    for start in range(0, n, ROWS_PER_CALL):
        kernel_for(cost, _send)(finder, lists, search, plan, order[start : start + ROWS_PER_CALL])
    return plan


def _send(finder: Finder, lists: Lists, search: Search, plan: Shipments, rows: np.ndarray) -> None:
    for root in rows:
        while plan.supply[root] > 0:
            looks = search.looks[0]
            _explore(finder, lists, search, plan, root)
            if search.end[0] >= 0:
                _augment(finder.costs, search, plan, root)
            for column in search.reached[: search.lengths[0]]:
                if search.end[0] >= 0:
                    finder.costs.g[column] -= max(search.limit[0] - search.distance[column], 0.0)
                search.distance[column] = math.inf
            for row in search.visited[: search.lengths[1]]:
                search.width[row] = 0
            if search.end[0] < 0:
                break
            if search.looks[0] > looks and lift(finder, plan, lists.floors, search.looks[0] // LOOKS_PER_LIFT):
                search.looks[0] = 0


def _explore(finder: Finder, lists: Lists, search: Search, plan: Shipments, root: int) -> None:
    """Find the nearest column with demand: forward along any pair, and back along those of the plan."""
    queue, g = search.queue, finder.costs.g
    queue.size[0] = search.lengths[0] = search.lengths[1] = 0
    search.end[0], search.limit[0] = -1, math.inf
    _visit(lists, search, plan, g, root, 0.0, -math.inf)
    while queue.size[0] and queue.keys[0] < search.limit[0]:
        distance, end = queue.keys[0], search.end[0]
        if end >= 0 and search.limit[0] - distance <= TIED * (abs(distance) + abs(g[end])):
            return
        member = pop(queue)
        if member >= len(g):
            _widen(finder, lists, search, plan, member - len(g), distance)
            continue
        entry = plan.first[member]
        while entry >= 0:
            row = plan.row[entry]
            if not search.width[row]:
                search.entry[row] = entry
                _visit(lists, search, plan, g, row, distance - (plan.cost[entry] - g[member]), distance)
            entry = plan.following[entry]


def _visit(lists: Lists, search: Search, plan: Shipments, g: np.ndarray, row: int, base: float, now: float) -> None:
    search.base[row], search.width[row], search.visited[search.lengths[1]] = base, LISTED, row
    search.lengths[1] += 1
    for place in range(lists.counts[row]):
        column = lists.columns[row, place]
        _reach(search, plan, row, column, max(base + (lists.costs[row, place] - g[column]), now))
    if base + lists.floors[row] < search.limit[0]:
        push(search.queue, len(g) + row, max(base + lists.floors[row], now))


def _widen(finder: Finder, lists: Lists, search: Search, plan: Shipments, row: int, now: float) -> None:
    """Look past a row's list. The first look in a search becomes its new list."""
    g, base, width = finder.costs.g, search.base[row], search.width[row]
    if width > LISTED and (width * RANKING_WORK > len(g) or not len(finder.tree.least)):
        search.looks[0] += 1
        for column in range(len(g)):
            _reach(search, plan, row, column, max(base + (cost_at(finder.costs, row, column) - g[column]), now))
        return
    count, floor = find(finder, row, width)
    for place in range(count):
        column = finder.found[place]
        cost = cost_at(finder.costs, row, column)
        _reach(search, plan, row, column, max(base + (cost - g[column]), now))
        if width == LISTED:
            lists.columns[row, place], lists.costs[row, place] = column, cost
    if width == LISTED:
        lists.counts[row], lists.floors[row] = count, floor
    search.width[row] *= WIDENING
    if base + floor < search.limit[0]:
        push(search.queue, len(g) + row, max(base + floor, now))


def _reach(search: Search, plan: Shipments, row: int, column: int, distance: float) -> None:
    """`distance` is never below the last one popped, so rounding cannot reopen a column."""
    if distance >= min(search.distance[column], search.limit[0]):
        return
    search.sender[column] = row
    if plan.demand[column] > 0:
        search.end[0], search.limit[0] = column, distance
        return
    if search.distance[column] < math.inf:
        lower(search.queue, column, distance)
    else:
        push(search.queue, column, distance)
        search.reached[search.lengths[0]] = column
        search.lengths[0] += 1
    search.distance[column] = distance


def _augment(costs: HostCost, search: Search, plan: Shipments, root: int) -> None:
    """Send as much as the path can carry."""
    column = search.end[0]
    mass, row = min(plan.supply[root], plan.demand[column]), search.sender[column]
    while row != root:
        mass = min(mass, plan.mass[search.entry[row]])
        row = search.sender[plan.column[search.entry[row]]]
    plan.supply[root] -= mass
    plan.demand[column] -= mass
    while column >= 0:
        row, previous = search.sender[column], -1
        if row != root:
            previous = plan.column[search.entry[row]]
            take(plan, search.entry[row], mass)
        add(plan, row, column, cost_at(costs, row, column), mass)
        column = previous
