"""State the marginal constraints as flow balances across cuts, which keep their precision however small the flows are.

A shift x adds x_i - x_j to the exponent of every pair. A row and a column that hold nearly all of each other's mass can
shift together without changing any marginal by more than rounding, yet that moves all their other logarithms. So each
group of points has an equation of its own, which involves only the pairs that cross its border:

    log(what its rows send out + its demand) = log(what its columns take in + its supply).

Its *gap* is the right side less the left. A point's equation is the sum of those of the groups that it belongs to, each
divided by its derivative in that group's own shift.
"""

import math

import torch
from torch import Tensor

from ..tuning import MIN_SUPPLY
from .groups import Groups, over_groups
from .linear import conjugate_residuals


class Cuts:
    """The cut equations of all `groups`, and their Jacobian in the shifts.

    `rates` (B, n, m) are the derivatives of the log masses in the exponents, or None if those are 1. They are
    multiplied into the groups' shares in place. `supply` (B, N) holds the rows' masses, and those of the columns
    negated.

    Attributes:
        gaps: The gap of each point's group on each level, (B, levels, N).
        one_way: Whether that group has no net supply, and pairs that cross its border in one direction only.
        error: Each item's largest gap, (B,).
        largest_log: Each item's largest |log flow|, (B,), on which the rounding in its gaps depends.
    """

    def __init__(self, groups: Groups, rates: Tensor | None, supply: Tensor) -> None:
        self.levels, self.components = groups
        self.sizes = self.levels[0].of_rows.shape[1:]
        self.component_sizes = over_groups(torch.ones_like(supply), self.components)
        self.labels = torch.stack([level.labels for level in self.levels], 1)
        peaks = torch.stack([level.peaks for level in self.levels], 1)
        self.is_row = torch.arange(sum(self.sizes), device=supply.device) < self.sizes[0]

        net = over_groups(supply[:, None].expand_as(peaks), self.labels)
        net = net.where(net.abs() > MIN_SUPPLY, 0)
        self.sums = self._sums()
        flows = peaks + self.sums.log()
        sent, taken = self._total(flows, self.is_row, -net), self._total(flows, ~self.is_row, net)
        gaps = (taken - sent).where(taken != sent, 0)
        self.one_way = gaps.isinf() & (net == 0)  # mass can cross only one way, so none does
        self.gaps = gaps.nan_to_num(0, 0, 0)
        self.error = gaps.abs().masked_fill(self.one_way, 1).amax((1, 2))
        self.largest_log = sent.nan_to_num(0, 0, 0).abs().amax((1, 2))

        if rates is not None:
            for level in self.levels:
                level.of_rows.mul_(rates)
                level.of_columns.mul_(rates)
            self.sums = self._sums()
        counted = gaps.isfinite() & peaks.isfinite()
        self.weights = (peaks - sent.where(self.is_row, taken)).exp().where(counted, 0)
        slopes = over_groups(self.weights * self.sums, self.labels)
        self.scales = slopes.reciprocal().nan_to_num(0, 0, 0)

    def newton_step(self, rtol: float) -> Tensor:
        """Return the shift (B, N) that closes all gaps to first order."""
        return self.solve((self.scales * self.gaps).sum(1), rtol)[0]

    def unusable_pairs(self) -> Tensor:
        """Mark the pairs (B, n, m) that no coupling can use, because they cross the border of a `one_way` group."""
        rows, columns = self.labels.where(self.one_way, -1).split(self.sizes, 2)
        return (rows[..., None] != columns[:, :, None]).any(1)

    def solve(self, right: Tensor, rtol: float) -> tuple[Tensor, Tensor]:
        """Return the shift (B, N) that lowers the points' gaps by `right` (B, N), and which items (B,) met `rtol`."""
        return conjugate_residuals(self._product, right, rtol)

    def solve_adjoint(self, right: Tensor, rtol: float) -> tuple[Tensor, Tensor]:
        """Solve the linear system in the transpose of the Jacobian, with the results that `solve` gives."""
        return conjugate_residuals(self._adjoint_product, right, rtol)

    def gap_change(self, change: Tensor) -> Tensor:
        """Return the change in the points' gaps, (B, N), that a small `change` (B, n, m) of the exponents makes."""
        moved = [
            torch.cat([-(level.of_rows * change).sum(2), (level.of_columns * change).sum(1)], 1)
            for level in self.levels
        ]
        return self._to_points(torch.stack(moved, 1))

    def gap_change_adjoint(self, values: Tensor) -> Tensor:
        """Apply the adjoint of `gap_change` to values (B, N), which gives (B, n, m)."""
        result = torch.zeros_like(self.levels[0].of_rows)
        for level, spread in zip(self.levels, self._to_points_adjoint(values).to(result).unbind(1), strict=True):
            rows, columns = spread.split(self.sizes, 1)
            result.addcmul_(level.of_rows, -rows[..., None]).addcmul_(level.of_columns, columns[:, None])
        return result

    def _product(self, shift: Tensor) -> Tensor:
        """Return by how much a shift (B, N) lowers the points' gaps to first order, plus the term of `_mean`."""
        rows, columns = shift.to(self.levels[0].of_rows)[:, None].split(self.sizes, 2)
        across = [torch.cat([columns @ level.of_rows.mT, rows @ level.of_columns], 2) for level in self.levels]
        return self._to_points(self.sums * shift[:, None] - torch.cat(across, 1)) + self._mean(shift)

    def _adjoint_product(self, values: Tensor) -> Tensor:
        spread = self._to_points_adjoint(values)
        rows, columns = (side.split(1, 1) for side in spread.to(self.levels[0].of_rows).split(self.sizes, 2))
        across = [
            torch.cat([column @ level.of_columns.mT, row @ level.of_rows], 2)
            for level, row, column in zip(self.levels, rows, columns, strict=True)
        ]
        return (self.sums * spread - torch.cat(across, 1)).sum(1) + self._mean(values)

    def _to_points(self, values: Tensor) -> Tensor:
        """Combine changes in the points' flows (B, levels, N) into their groups' equations, and those into (B, N)."""
        return (self.scales * over_groups(self.weights * values, self.labels)).sum(1)

    def _to_points_adjoint(self, values: Tensor) -> Tensor:
        return self.weights * over_groups(self.scales * values[:, None], self.labels)

    def _mean(self, values: Tensor) -> Tensor:
        """Average values (B, N) over each component. Shifting a whole one changes no gap, so this term pins it."""
        return over_groups(values, self.components) / self.component_sizes

    def _sums(self) -> Tensor:
        """Return each point's flow across its group's border as a multiple of its peak, (B, levels, N)."""
        sums = [torch.cat([level.of_rows.sum(2), level.of_columns.sum(1)], 1) for level in self.levels]
        return torch.stack(sums, 1).double()

    def _total(self, flows: Tensor, side: Tensor, extra: Tensor) -> Tensor:
        """Return log(Σ exp(flows) + max(extra, 0)), with the sum over the points of each group that are on `side`."""
        flows = flows.where(side, -math.inf)
        peak = over_groups(flows, self.labels, "amax").nan_to_num(0, 0, 0)
        return (peak + over_groups((flows - peak).exp(), self.labels).log()).logaddexp(extra.clamp_min(0).log())
