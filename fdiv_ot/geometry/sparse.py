"""A cost that is stored for listed pairs only, and forbids all others. Its time and memory follow those pairs."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.devices import picked
from ..core.indexing import with_last
from ..core.marginal import Marginal
from ..core.residuals import SUM_ROUNDING
from ..core.set_up import spread_of
from ..core.tuning import BIG_M_SAMPLE
from .big_m import SAMPLE_STRIDE
from .cost import Cost
from .matrix import matrix_scales, mostly_tied
from .outliers import Winsorise
from .pattern import Pattern
from .scales import Scales


@dataclass(frozen=True)
class Sparse(Cost):
    stored: Pattern
    values: Tensor  # (E,); +inf forbids a listed pair too

    is_stored = True

    @property
    def pattern(self) -> Pattern:
        return self.stored

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.stored.size

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return (self.values,)

    def with_tensors(self, *tensors: Tensor) -> "Sparse":
        return Sparse(self.stored, tensors[0])

    def block(self, rows: slice) -> Tensor:
        (items, n, m), (item, row, column) = self.shape, self.stored.indices
        start, stop, _ = rows.indices(n)
        inside = (row >= start) & (row < stop)
        places = item[inside], row[inside] - start, column[inside]
        return self.values.new_full((items, stop - start, m), math.inf).index_put(places, self.values[inside])

    def at(self, item: Tensor, row: Tensor, column: Tensor) -> Tensor:
        return picked(with_last(self.values, math.inf), self.stored.find(item, row, column))

    def add_vjp(self, rows: slice, cotangent: Tensor, gradients: tuple[Tensor, ...]) -> None:
        (item, row, column), (start, stop, _) = self.stored.indices, rows.indices(self.shape[1])
        inside = (row >= start) & (row < stop)
        gradients[0][inside] += cotangent[item[inside], row[inside] - start, column[inside]]

    def per_item(self, values: Tensor) -> Tensor:
        return picked(values, self.stored.item)

    def largest(self) -> Tensor:
        sizes = self.values.abs().nan_to_num(posinf=0)
        return sizes.new_zeros(self.shape[0]).scatter_reduce(0, self.stored.item, sizes, "amax")[:, None]

    def transposed(self) -> "Sparse":
        return Sparse(self.stored.transposed, self.values)

    def of_items(self, items: slice) -> "Sparse":
        (start, stop, _), (item, row, column) = items.indices(self.shape[0]), self.stored.indices
        kept = (item >= start) & (item < stop)
        pattern = Pattern(item[kept] - start, row[kept], column[kept], (stop - start, *self.shape[1:]))
        return Sparse(pattern, self.values[kept])

    def subset(self, rows: Tensor, columns: Tensor) -> "Sparse":
        """The listed rows, and the listed columns, must be distinct."""
        renumbered = []
        for chosen, count, lines in zip((rows, columns), self.shape[1:], self.stored.lines, strict=True):
            places = torch.arange(chosen.shape[1], device=chosen.device).expand_as(chosen)
            renumbered.append(chosen.new_full((len(chosen), count), -1).scatter(1, chosen, places).take(lines))
        (row, column), size = renumbered, (len(rows), rows.shape[1], columns.shape[1])
        kept = (row >= 0) & (column >= 0)
        return Sparse(Pattern(self.stored.item[kept], row[kept], column[kept], size), self.values[kept])

    def bordered(self, edge: Tensor, corner: Tensor) -> "Sparse":
        items, n, m = self.shape
        border = torch.cat([edge.expand(n + m), corner[None]]).repeat(items)
        return Sparse(self.stored.bordered(), torch.cat([self.values, border]))

    def least_allowed(self, labels: Tensor) -> Tensor:
        m = labels.shape[1]
        return self.stored.reduced(0, self.stored.spread(1, labels).where(self.values < math.inf, m), "amin", m)

    def allowed_share(self, a: Tensor, b: Tensor) -> Tensor:
        pairs = (self.stored.spread(0, a) * self.stored.spread(1, b)).where(self.values < math.inf, 0)
        share = self.stored.sums(0, pairs).sum(1, True) / (a.sum(1, True) * b.sum(1, True))
        return share.where(share > 0, 1)

    def scales(self, rows: Marginal, columns: Marginal, winsorise: Winsorise) -> Scales:
        """Every allowed pair between points with weight counts alike."""
        pattern, values = self.stored, self.values
        counted = (values < math.inf) & (pattern.spread(0, rows.weights) > 0) & (pattern.spread(1, columns.weights) > 0)
        ones = counted.double()
        counts, deviations = [pattern.sums(side, ones) for side in range(2)], values.where(counted, 0)
        total, means = counts[0].sum(1, True).clamp_min(1), []
        size = pattern.sums(0, deviations).sum(1, True) / total
        for side, count in enumerate(counts):
            means.append(pattern.sums(side, deviations) / count.clamp_min(1))
            deviations = (deviations - pattern.spread(side, means[side])) * ones
        spread = spread_of(pattern.sums(0, deviations.square()).sum(1, True) / total, size)
        cheapest = pattern.reduced(0, values.where(counted, math.inf), "amin", math.inf)
        dearest = pattern.reduced(0, values.where(counted, -math.inf), "amax", -math.inf)
        is_full = counts[0] == (columns.weights > 0).sum(1, True), counts[1] == (rows.weights > 0).sum(1, True)
        # If a full row and a full column together weigh as much as the plan, as dustbins do, any misplaced mass can
        # take two steps through them. Otherwise it may need a forbidden pair.
        of_rows, of_columns = (
            (side.weights * full).amax(1, True) for side, full in zip((rows, columns), is_full, strict=True)
        )
        has_dustbins = of_rows + of_columns >= (1 - SUM_ROUNDING) * rows.mass.maximum(columns.mass)
        detour = (2 * (dearest.amax(1, True) - cheapest.amin(1, True))).where(has_dustbins, math.inf)
        dearest = dearest.where(is_full[0], cheapest + detour)
        has_ties = mostly_tied(self._sample(values.where(counted, math.inf)))
        return matrix_scales(rows, columns, (cheapest, dearest), (spread, spread), size + means[1], has_ties)

    def _sample(self, values: Tensor) -> Tensor:
        """Return up to BIG_M_SAMPLE of each item's values, (B, k), padded with +inf."""
        counts = self.stored.item.bincount(minlength=self.shape[0])[:, None]
        steps = torch.arange(BIG_M_SAMPLE, device=values.device)
        places = counts.cumsum(0) - counts + steps * SAMPLE_STRIDE % counts.clamp_min(1)
        grouped = values if self.shape[0] == 1 else values.take(self.stored.order)
        return with_last(grouped, math.inf).take(places.where(steps < counts, len(values)))
