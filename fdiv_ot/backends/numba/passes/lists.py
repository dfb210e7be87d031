"""Sparse costs: a few listed pairs for each row. A pass over them treats all other pairs as forbidden."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..compiler import kernel
from ..runtime.lanes import WIDTH, broadcast, store

# These are chosen per kernel, as in `traversal`.
phi: Any = None
LINKING = False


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


def unpack_group(inputs: Any, item: int, number: int, z_bound: float, panel: np.ndarray, scratch: np.ndarray) -> int:
    """Write the costs of a group's pairs that may matter up to `z_bound` to a dense panel, with +inf for the others.

    Only the columns of such pairs are written. They are put in `scratch[0]`, and their number is returned. `scratch[1]`
    holds their places. It need not be cleared, since a place counts only if it leads back to its column.
    """
    sparse, g, columns, places, count = inputs.sparse_costs, inputs.g[item], scratch[0], scratch[1], np.uint32(0)
    epsilon, first = inputs.epsilon[item], item * inputs.a.shape[1] + number * WIDTH
    for lane in range(WIDTH):
        start, stop = np.uint64(sparse.starts[first + lane]), np.uint64(sparse.starts[first + lane + 1])
        if LINKING:
            in_plan = epsilon * (inputs.min_exponent + phi.origin) - inputs.z[item, number * WIDTH + lane]
            least = _third_best(sparse, g, start, stop, in_plan)
        else:
            least = -math.inf
            for k in range(start, stop):
                least = max(least, g[sparse.columns[k]] - sparse.costs[k])
            least -= epsilon * max(z_bound - inputs.min_exponent, 0.0)
        for k in range(start, stop):
            j = sparse.columns[k]
            if g[j] - sparse.costs[k] >= least:
                if places[j] >= count or columns[places[j]] != j:
                    store(panel, j, broadcast(math.inf))
                    places[j], columns[count] = count, j
                    count = np.uint32(count + 1)
                panel[np.int64(j) * WIDTH + lane] = sparse.costs[k]
    if count == 0:  # The search for links reads at least one column.
        store(panel, 0, broadcast(math.inf))
        columns[0] = 0
    return max(int(np.int64(count)), 1)


def _third_best(sparse: SparseCosts, g: np.ndarray, start: Any, stop: Any, limit: float) -> float:
    """Return a row's third highest profit up to the `limit`. Its links go to no pair below that."""
    one = two = three = -math.inf
    for k in range(start, stop):
        profit = g[sparse.columns[k]] - sparse.costs[k]
        profit = profit if profit <= limit else -math.inf
        three, two, one = max(three, min(two, profit)), max(two, min(one, profit)), max(one, profit)
    return three
