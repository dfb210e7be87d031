"""The user's problems as one flat float64 batch, and the way back to the user's shapes and order."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.indexing import along, unsorted
from ..geometry.cost import Cost


@dataclass(frozen=True)
class Side:
    """One side of B problems. Weights and points are in the solver's order."""

    weights: Tensor  # (B, n); zero on padding
    mask: Tensor | None = None  # (B, n), in the user's order
    points: Tensor | None = None  # (B, n, d); padding repeats a real point
    order: Tensor | None = None  # (B, n): the user's index of each point

    def arranged(self, values: Tensor) -> Tensor:
        """Reorder per-point values (B, n, ...) from the user's order into the solver's."""
        return values if self.order is None else values.gather(1, along(self.order, values))

    def unsorted(self, values: Tensor) -> Tensor:
        """Reorder per-point values (B, n, ...) from the solver's order into the user's."""
        return unsorted(values, self.order)

    def restored(self, values: Tensor) -> Tensor:
        """Reorder per-point values (B, n, ...) into the user's order, and set those of padding to zero."""
        values = self.unsorted(values)
        return values if self.mask is None else values.where(along(self.mask, values), 0)

    def user_index(self, item: Tensor, index: Tensor) -> Tensor:
        """Translate the solver's indices of points in the given items into the user's."""
        return index if self.order is None else self.order[item, index]

    def solver_index(self, item: Tensor, index: Tensor) -> Tensor:
        """Return the solver's index of each listed point, given the user's."""
        return index if self.order is None else self.order.argsort(1)[item, index]

    def selected(self, items: Tensor) -> "Side":
        """Return the side of the listed items, which may repeat."""
        return Side(**{name: part.index_select(0, items) for name, part in vars(self).items() if part is not None})

    def has_real_zeros(self) -> bool:
        """Return whether any point that is not padding has zero weight."""
        return not self.weights.all() and bool(self.restored(self.weights == 0).any())


@dataclass(frozen=True)
class Frame:
    """The form in which the user gets results."""

    shape: tuple[int, ...]  # the user's leading dimensions, whose product is B
    dtype: torch.dtype  # the dtype of the results
    point_dtype: torch.dtype  # the dtype of the points that a callable cost is given
    nan_mask: Tensor | None  # (B,): NaN for items with non-finite input, else 0; it depends on that input

    @property
    def items(self) -> int:
        return math.prod(self.shape)

    def unflattened(self, values: Tensor) -> Tensor:
        """Reshape values (B, ...) to the user's leading dimensions."""
        return values.reshape((*self.shape, *values.shape[1:]))

    def nan_masked(self, values: Tensor) -> Tensor:
        """Set the values (B, ...) of the items with non-finite input to NaN, and their gradients too.

        The factor makes every gradient through `values` NaN. The added term does so for the non-finite input itself,
        which was replaced before the solve and so does not reach `values`.
        """
        if self.nan_mask is None:
            return values
        return values * along(1 + self.nan_mask.detach(), values) + along(self.nan_mask, values)

    def float64_result(self, values: Tensor) -> Tensor:
        return self.unflattened(self.nan_masked(values))

    def result(self, values: Tensor) -> Tensor:
        """Turn flat float64 values (B, ...) into a result with the user's shape and dtype, and apply the NaN mask."""
        return self.float64_result(values).to(self.dtype)


@dataclass(frozen=True)
class Batch(Frame):
    """B checked problems in float64, each with its cost and its two sides."""

    cost: Cost
    x: Side
    y: Side
    y_share: Side  # the part of `y` that this rank passed
