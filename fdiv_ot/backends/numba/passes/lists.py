"""Sparse costs: a few listed pairs for each row. A pass over them treats all other pairs as forbidden."""

import math
from typing import NamedTuple

import numpy as np

from ..compiler import kernel
from ..runtime.lanes import WIDTH, broadcast, store


class SparseCosts(NamedTuple):
    """The listed pairs in compressed sparse row (CSR) form. All three arrays are empty if no pairs are listed."""

    starts: np.ndarray  # (B · n + 1,): where each row begins in the next two
    columns: np.ndarray  # numbered within their item
    costs: np.ndarray


NO_SPARSE_COSTS = SparseCosts(np.empty(0, np.int64), np.empty(0, np.uint32), np.empty(0))


class PairList(NamedTuple):
    """The listed pairs in coordinate (COO) form. Rows and columns are numbered through the batch, with its padding."""

    rows: np.ndarray
    columns: np.ndarray
    costs: np.ndarray  # those that are +inf are left out

    def transposed(self) -> "PairList":
        return PairList(self.columns, self.rows, self.costs)

    def to_csr(self, items: int, n: int, m: int) -> SparseCosts:
        """Sort the pairs by row, for a batch of this padded shape."""
        sparse = SparseCosts(
            np.zeros(items * n + 2, np.int64), np.empty(len(self.rows), np.uint32), np.empty(len(self.rows))
        )
        kernel(_sort_by_row)(self, sparse, n, m)
        return sparse._replace(starts=sparse.starts[:-1])


def _sort_by_row(pair_list: PairList, sparse: SparseCosts, n: int, m: int) -> None:
    """Fill in the CSR arrays by a counting sort. Each row's start is kept one place late while it advances."""
    for k, row in enumerate(pair_list.rows):
        sparse.starts[row + 2] += pair_list.costs[k] < math.inf
    for row in range(2, len(sparse.starts)):
        sparse.starts[row] += sparse.starts[row - 1]
    for k, row in enumerate(pair_list.rows):
        if pair_list.costs[k] < math.inf:
            place = sparse.starts[row + 1]
            sparse.columns[place] = pair_list.columns[k] - np.uint32(row // n * m)
            sparse.costs[place] = pair_list.costs[k]
            sparse.starts[row + 1] = place + 1


def unpack_group(sparse: SparseCosts, first: int, panel: np.ndarray, columns: np.ndarray, places: np.ndarray) -> int:
    """Write the costs of the eight rows from `first` on to a dense panel, with +inf for their unlisted pairs.

    Only the columns that any of the rows lists are written. They are put in `columns`, and their number is returned.
    `places` (m,) is scratch. It need not be cleared, since a place counts only if it leads back to its column.
    """
    count = np.uint32(0)
    for lane in range(WIDTH):
        for k in range(np.uint64(sparse.starts[first + lane]), np.uint64(sparse.starts[first + lane + 1])):
            j = sparse.columns[k]
            if places[j] >= count or columns[places[j]] != j:
                store(panel, j, broadcast(math.inf))
                places[j], columns[count] = count, j
                count = np.uint32(count + 1)
            panel[np.int64(j) * WIDTH + lane] = sparse.costs[k]
    return int(np.int64(count))
