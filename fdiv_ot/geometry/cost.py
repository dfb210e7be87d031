"""The `Cost` protocol: all that the solver, the derivatives and the front end may ask of a cost.

`Points` computes costs from two clouds when they are needed, `Matrix` stores them all, and `Sparse` some. Another
kind of cost subclasses `Cost` and implements its abstract methods. The other methods describe structure that makes a
solve quicker, and their defaults say that there is none.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.marginal import Marginal
from .metrics import Metric
from .outliers import Winsorise
from .pattern import Pattern
from .scales import Scales

# One dense block may hold this many pairs. That is 16 MB in float64, and an operation needs about ten blocks at once.
BLOCK_PAIRS = 2**21

# Given points (B, n, d) and their weights, this returns the permutation (B, n) that a backend prefers, or None.
Order = Callable[[Tensor, Tensor], Tensor | None]


class Coarsened(NamedTuple):
    """A cost between fewer points, with the weights of its rows and its columns."""

    cost: "Cost"
    a: Tensor
    b: Tensor


class Cost(ABC):
    """The costs C_ij of a batch of B problems with n rows and m columns, in float64. +inf forbids a pair.

    Attributes:
        is_stored: Whether `tensors` hold a number for every pair, so that their gradients are too large to keep.
        least: A lower bound on every cost.
    """

    is_stored: bool
    least: float = -math.inf

    # ---- Values and derivatives

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int, int]:
        """(B, n, m)."""

    @property
    @abstractmethod
    def tensors(self) -> tuple[Tensor, ...]:
        """The tensors that the costs are a differentiable function of. Unless sparse, the first is (B, n, ...)."""

    @abstractmethod
    def with_tensors(self, *tensors: Tensor) -> "Cost":
        """Return the same function of other tensors."""

    @abstractmethod
    def block(self, rows: slice) -> Tensor:
        """Return the costs of some rows, (B, rows, m). The caller must not change the result in place."""

    @abstractmethod
    def at(self, item: Tensor, row: Tensor, column: Tensor) -> Tensor:
        """Return the costs of the listed pairs, (E,), differentiably to any order."""

    def exactly_at(self, item: Tensor, row: Tensor, column: Tensor) -> Tensor:
        """Return the costs of the listed pairs to full relative precision, in bounded memory and with no derivative."""
        return self.at(item, row, column)

    def listing_bytes(self, count: int) -> int:
        """Return about the memory that `at` and its backward pass take for so many pairs, beyond the result."""
        return 0

    @abstractmethod
    def add_vjp(self, rows: slice, cotangent: Tensor, gradients: tuple[Tensor, ...]) -> None:
        """Add the gradients of Σ cotangent · block(rows) to `gradients`, which have the shapes of `tensors`."""

    def per_item(self, values: Tensor) -> Tensor:
        """Return one value for each item, (B,), in a shape that broadcasts to `tensors`."""
        return values.reshape(-1, 1, 1)

    def largest(self) -> Tensor:
        """Return each item's largest finite cost in absolute value, (B, 1)."""
        blocks = (self.block(rows).abs().nan_to_num_(posinf=0).amax((1, 2)) for rows in self.row_blocks())
        return reduce(torch.maximum, blocks)[:, None]

    # ---- Related costs

    def of_items(self, items: slice) -> "Cost":
        """Return the costs of some items of the batch."""
        return self.with_tensors(*(tensor[items] for tensor in self.tensors))

    @abstractmethod
    def transposed(self) -> "Cost":
        """Return the cost with its rows and columns swapped."""

    @abstractmethod
    def subset(self, rows: Tensor, columns: Tensor) -> "Cost":
        """Return the cost between each item's listed rows (B, k) and columns (B, l)."""

    def bordered(self, edge: Tensor, corner: Tensor) -> "Cost":
        """Return a stored cost with one more row and column. Their pair costs `corner`, and their others `edge`."""
        raise NotImplementedError("Only a stored cost can be bordered.")

    def with_rows(self, rows: Tensor) -> "Cost":
        """Return the cost between these columns and other rows, given in the form of the first of `tensors`."""
        return self.with_tensors(rows, *self.tensors[1:])

    def row_blocks(self, pairs: int = BLOCK_PAIRS) -> Iterator[slice]:
        """Cut the rows into blocks of about so many pairs over the whole batch."""
        items, n, m = self.shape
        step = max(1, pairs // (items * m))
        return (slice(start, min(start + step, n)) for start in range(0, n, step))

    # ---- Scales

    @abstractmethod
    def scales(self, rows: Marginal, columns: Marginal, winsorise: Winsorise) -> Scales:
        """Measure the sizes of the costs, from which the default ε and the tolerances follow."""

    # ---- Structure that the solver can use

    @property
    def pattern(self) -> Pattern | None:
        """The only pairs that may be allowed, if the cost is sparse. The first of `tensors` then holds their costs."""
        return None

    def allowed_share(self, a: Tensor, b: Tensor) -> Tensor | None:
        """Return the share (B, 1) of the pairs' weight that a sparse cost allows."""
        return None

    @property
    def coordinates(self) -> tuple[Tensor, Tensor] | None:
        """The points (B, n, d) and (B, m, d), if there are any. A warm start can then follow them as they move."""
        return None

    @property
    def kernel_metric(self) -> type[Metric] | None:
        """The formulas by which a kernel can compute a cost from two of the `coordinates`, if there are any."""
        return None

    @property
    def low_dimensional(self) -> bool:
        """Whether the points have so few dimensions that neighbours in k-d order lie close together."""
        return False

    @property
    def has_box_bounds(self) -> bool:
        """Whether bounding boxes can prove that far pairs are not in the plan, so that kernels may skip them."""
        return False

    @property
    def is_quadratic(self) -> bool:
        """Whether C_ij = |x_i - y_j|² / 2. Exact transport then has a unique plan as a rule, so a lower ε thins it."""
        return False

    def is_symmetric(self) -> bool:
        """Return whether the rows and the columns are known to be the same points."""
        return False

    def repeats(self) -> tuple[Tensor, Tensor] | None:
        """Mark the rows (B, n - 1) and the columns (B, m - 1) that duplicate the one before, if that can be told."""
        return None

    def coarsened(self, rows: Marginal, columns: Marginal, order: Order) -> Coarsened | None:
        """Return the next coarser multiscale level, or None if there is none."""
        return None

    def column_separation(self, best: Tensor) -> Tensor:
        """Return the `square` of `core.links.link_distance` between the columns `best` (B, k) and all columns.

        The result is a new tensor that broadcasts to (B, k, m).
        """
        return self.tensors[0].new_ones(())

    def least_allowed(self, labels: Tensor) -> Tensor | None:
        """Return each row's least label among its allowed columns, or m if it has none, given labels (B, m) below m.

        None means that no pair can be forbidden.
        """
        return None
