"""A few listed pairs for each row, with their costs. A pass over them takes all other pairs for forbidden."""

import math
from typing import NamedTuple

import numpy as np

from .compiler import kernel
from .lanes import WIDTH, spread, store


class Lists(NamedTuple):
    starts: np.ndarray  # (B · n + 1,): of each row's entries in the next two; empty if there are no lists
    columns: np.ndarray
    costs: np.ndarray


NO_LISTS = Lists(np.empty(0, np.int64), np.empty(0, np.uint32), np.empty(0))


class Listed(NamedTuple):
    """The same pairs in any order. Rows and columns are numbered through the batch, padding included."""

    rows: np.ndarray
    columns: np.ndarray
    costs: np.ndarray  # those that are +inf are left out

    def transposed(self) -> "Listed":
        return Listed(self.columns, self.rows, self.costs)

    def by_rows(self, items: int, n: int, m: int) -> Lists:
        lists = Lists(np.zeros(items * n + 2, np.int64), np.empty(len(self.rows), np.uint32), np.empty(len(self.rows)))
        kernel(_sort)(self, lists, n, m)
        return lists._replace(starts=lists.starts[:-1])


def _sort(listed: Listed, lists: Lists, n: int, m: int) -> None:
    """By counting. Each row's start is kept one place late while it advances."""
    for k, row in enumerate(listed.rows):
        lists.starts[row + 2] += listed.costs[k] < math.inf
    for row in range(2, len(lists.starts)):
        lists.starts[row] += lists.starts[row - 1]
    for k, row in enumerate(listed.rows):
        if listed.costs[k] < math.inf:
            place = lists.starts[row + 1]
            lists.columns[place], lists.costs[place] = listed.columns[k] - np.uint32(row // n * m), listed.costs[k]
            lists.starts[row + 1] = place + 1


def unpack(lists: Lists, first: int, panel: np.ndarray, columns: np.ndarray, places: np.ndarray) -> int:
    """Put the costs of the eight rows from `first` in a panel, and list the columns that have any. Counts those.

    `places` is scratch. It need not be cleared, since a place counts only if it leads back to its column.
    """
    count = np.uint32(0)
    for lane in range(WIDTH):
        for k in range(np.uint64(lists.starts[first + lane]), np.uint64(lists.starts[first + lane + 1])):
            j = lists.columns[k]
            if places[j] >= count or columns[places[j]] != j:
                store(panel, j, spread(math.inf))
                places[j], columns[count] = count, j
                count = np.uint32(count + 1)
            panel[np.int64(j) * WIDTH + lane] = lists.costs[k]
    return int(np.int64(count))
