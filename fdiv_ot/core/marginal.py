"""One side of a batch of problems: its weights, its penalty, and reductions over its points.

The rows of a problem may be split among processes. Code that reduces over a side's points through a `Marginal` gets
the result for all of them, and need not know whether they are.
"""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from .penalty import HARD, MarginalPenalty
from .ranks import ALONE, Ranks


@dataclass(frozen=True)
class Marginal:
    weights: Tensor  # (B, n), of the points that this process holds
    penalty: MarginalPenalty = HARD
    ranks: Ranks = ALONE

    @property
    def is_shared(self) -> bool:
        """Whether other processes hold some of the points."""
        return self.ranks is not ALONE

    def total(self, partial: Tensor) -> Tensor:
        """Complete a sum of any shape that was taken over the points of this process."""
        return self.ranks.sum(partial)

    def any(self, mask: Tensor) -> bool:
        """Return whether the mask is True anywhere, on any process."""
        return self.ranks.any(mask)

    def everywhere(self, condition: bool) -> bool:
        """Return whether the condition holds on every process."""
        return all(self.ranks.listed(condition, self.weights))

    def whole(self, values: Tensor) -> Tensor:
        """Return the values (B, n, ...) for all points of the side."""
        return self.ranks.gather(values)

    def integrate(self, values: Tensor) -> Tensor:
        """Return Σ_i weights_i values_i, (B, 1)."""
        return self.total((self.weights * values).sum(1, True))

    def with_weights(self, weights: Tensor) -> "Marginal":
        return Marginal(weights, self.penalty, self.ranks)

    @cached_property
    def mass(self) -> Tensor:
        """The total weight, (B, 1)."""
        return self.total(self.weights.sum(1, True))

    @cached_property
    def effective_size(self) -> Tensor:
        """(Σ √w)² / Σ w, (B, 1). It counts points of equal weight exactly, and a few heavy ones hide no others."""
        return self.total(self.weights.sqrt().sum(1, True)).square() / self.mass

    def size(self) -> int:
        """Return the number of points on all processes together."""
        return self.ranks.span(self.weights)[1]

    def largest_part(self) -> int:
        """Return the most points that any one process holds."""
        return max(self.ranks.listed(self.weights.shape[1], self.weights))
