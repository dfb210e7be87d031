"""The working set of screening: the pairs that the passes are restricted to, and the proof that they suffice.

A selection leaves each row a threshold, `exact_above`. Every pair with a profit above it is listed, with its exact
cost. A row's plan lies on the profits above best_profit - ε (z - min_exponent). So if that is not below the threshold
in any row, the plan on the working set is the plan on all pairs.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ....core.records import Iterate
from ....core.trace import trace
from ..passes.layout import Layout
from ..runtime.arrays import padded
from ..runtime.lanes import WIDTH
from ..tuning import (
    CAPACITY_GROWTH,
    CAPACITY_PER_ENTRY,
    EXACT_COST_MARGIN,
    FIRST_ROW_CAPACITY,
    MAX_ADDED_PAIRS,
    MAX_LISTED_SHARE,
    TAIL_CAPACITY_FACTOR,
)
from .bounds import CostBounds


class WorkingSet:
    """Chooses the listed pairs of a layout, and keeps how many each row may have. Arrays are (B, n), with padding."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        has_exact_zeros = layout.problem.divergence.tail == "zero"
        self._first_capacity = FIRST_ROW_CAPACITY * (1 if has_exact_zeros else TAIL_CAPACITY_FACTOR)
        self._capacity = np.full(layout.a.shape, self._first_capacity)
        self._bounds: CostBounds | None = None

    def thresholds(self, profit: float) -> np.ndarray:
        """Return an `exact_above` that is the same for all rows. With -inf, every listed cost is exact."""
        return np.full(self._capacity.shape, profit)

    def thresholds_around(self, iterate: Iterate) -> np.ndarray:
        """Return an `exact_above` that asks for exact costs on the iterate's plan, and within a margin of it."""
        return padded(iterate.best_profit - (1 + EXACT_COST_MARGIN) * self._plan_range(iterate))

    def select(self, g: Tensor, exact_above: np.ndarray) -> Tensor | None:
        """Restrict the layout to the most profitable pairs at g (B, m), and raise `exact_above` in place.

        Return `Selection.safe_rise`, or abandon screening and return None if the set has grown too large to pay.
        """
        layout, capacity = self.layout, np.minimum(self._capacity, self.layout.width)
        if capacity.mean() > min(
            MAX_LISTED_SHARE * layout.width, self._first_capacity + MAX_ADDED_PAIRS / capacity.size
        ):
            self.abandon("too many pairs")
            return None
        self._bounds = self._bounds or CostBounds(layout, torch.float32)
        asked = exact_above.copy()
        selection = self._bounds.select(g, capacity, exact_above)
        if self._bounds.dtype == torch.float32 and (selection.is_blurred or not self._bounds.is_sound):
            self._bounds, exact_above[:] = CostBounds(layout, torch.float64), asked
            selection = self._bounds.select(g, capacity, exact_above)
        layout.restrict_to(selection.pair_list)
        return selection.safe_rise

    def certify(self, iterate: Iterate, exact_above: np.ndarray) -> bool:
        """Return whether the set provably holds the whole plan of an iterate at the g that it was selected for.

        If it does, later passes at this iterate may use the set. If not, the rows that fell short get more capacity,
        unless the selection asked for no exact costs at all.
        """
        short = exact_above[:, : self.layout.n] > (iterate.best_profit - self._plan_range(iterate)).numpy()
        if not short.any():
            self.layout.certified_for = iterate.g, iterate.epsilon
        elif (exact_above < math.inf).all():
            self._capacity[:, : self.layout.n][short] *= CAPACITY_GROWTH
        return not short.any()

    def reserve(self, entries: np.ndarray) -> None:
        """Let each row list several times as many pairs as it has `entries` in the plan."""
        self._capacity = np.maximum(self._capacity, CAPACITY_PER_ENTRY * entries.astype(np.int64) // WIDTH * WIDTH)

    def abandon(self, reason: str) -> None:
        """Give the layout all pairs again."""
        self.layout.restrict_to(None)
        self.trace("screening abandoned", reason=reason)

    def release(self) -> None:
        """Drop the bounds, which may take memory for every pair."""
        self._bounds = None

    def trace(self, event: str, **figures: Tensor | float | str) -> None:
        """Log a line of the trace with the size of the problem, which tells the multiscale levels apart."""
        trace(event, rows=self.layout.n, columns=self.layout.m, **figures)

    def _plan_range(self, iterate: Iterate) -> Tensor:
        """Return ε (z - min_exponent), (B, n): how far below its best profit each row's plan extends."""
        return iterate.epsilon * (iterate.z - self.layout.problem.min_exponent).clamp_min(0)
