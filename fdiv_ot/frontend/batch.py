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
        """Per-point values (B, n, ...) from the user's order into the solver's."""
        return values if self.order is None else values.gather(1, along(self.order, values))

    def unsorted(self, values: Tensor) -> Tensor:
        """The other way."""
        return unsorted(values, self.order)

    def restored(self, values: Tensor) -> Tensor:
        """Unsorted, with zeros on padding."""
        values = self.unsorted(values)
        return values if self.mask is None else values.where(along(self.mask, values), 0)

    def user_index(self, item: Tensor, index: Tensor) -> Tensor:
        return index if self.order is None else self.order[item, index]

    def selected(self, items: Tensor) -> "Side":
        return Side(**{name: part.index_select(0, items) for name, part in vars(self).items() if part is not None})

    def has_real_zeros(self) -> bool:
        return not self.weights.all() and bool(self.restored(self.weights == 0).any())


@dataclass(frozen=True)
class Frame:
    """The form in which the user gets results."""

    shape: tuple[int, ...]  # the user's leading dimensions, whose product is B
    dtype: torch.dtype  # of the results
    point_dtype: torch.dtype  # what a callable cost is given
    nan_mask: Tensor | None  # (B,): NaN for items with non-finite input, else 0; spreads to their gradients too

    @property
    def items(self) -> int:
        return math.prod(self.shape)

    def unflattened(self, values: Tensor) -> Tensor:
        return values.reshape((*self.shape, *values.shape[1:]))

    def nan_masked(self, values: Tensor) -> Tensor:
        """NaN for the items with non-finite input. The factor spoils every gradient, and the term the faulty one's."""
        if self.nan_mask is None:
            return values
        return values * along(1 + self.nan_mask.detach(), values) + along(self.nan_mask, values)

    def float64_result(self, values: Tensor) -> Tensor:
        return self.unflattened(self.nan_masked(values))

    def result(self, values: Tensor) -> Tensor:
        return self.float64_result(values).to(self.dtype)


@dataclass(frozen=True)
class Batch(Frame):
    cost: Cost
    x: Side
    y: Side
    y_share: Side  # the part of `y` that this rank passed
