"""The marginals' equations in a form that keeps its precision at any depth.

A shift x adds x_i - x_j to the exponent of every pair. A row and a column that hold nearly all of each other's mass
can shift together without changing any marginal by more than rounding, yet that moves all their other logarithms.
So each group has an equation of its own, on the pairs that cross its border alone:

    log(what its rows send out + its demand) = log(what its columns take in + its supply).

A point's equation is the sum of those of its groups, each divided by its derivative in that group's own shift.
"""

import math

import torch
from torch import Tensor

from .groups import Groups, over_groups
from .linear import conjugate_residuals

# A group's net supply is a multiple of 1 / max(n, m), so less than this is rounding.
LEAST_SUPPLY = 1e-9


class Cuts:
    """The equations of `groups`. `rates` (B, n, m) are the log masses' derivatives in the exponents, if not 1.

    `supply` (B, N) holds the rows' masses, and those of the columns negated. Other vectors are (B, levels, N).
    """

    def __init__(self, groups: Groups, rates: Tensor | None, supply: Tensor) -> None:
        self.levels, self.components = groups
        self.sizes = self.levels[0].of_rows.shape[1:]
        self.component_sizes = over_groups(torch.ones_like(supply), self.components)
        self.labels = torch.stack([level.labels for level in self.levels], 1)
        tops = torch.stack([level.tops for level in self.levels], 1)
        self.is_row = torch.arange(sum(self.sizes), device=supply.device) < self.sizes[0]

        net = over_groups(supply[:, None].expand_as(tops), self.labels)
        net = net.where(net.abs() > LEAST_SUPPLY, 0)
        self.sums = self._sums()
        flows = tops + self.sums.log()
        sent, taken = self._total(flows, self.is_row, -net), self._total(flows, ~self.is_row, net)
        gaps = (taken - sent).where(taken != sent, 0)
        self.stranded = gaps.isinf() & (net == 0)  # mass can cross only one way, so none does
        self.gaps = gaps.nan_to_num(0, 0, 0)
        self.error = gaps.abs().masked_fill(self.stranded, 1).amax((1, 2))
        self.depth = sent.nan_to_num(0, 0, 0).abs().amax((1, 2))

        if rates is not None:
            for level in self.levels:
                level.of_rows.mul_(rates)
                level.of_columns.mul_(rates)
            self.sums = self._sums()
        counted = gaps.isfinite() & tops.isfinite()
        self.weights = (tops - sent.where(self.is_row, taken)).exp().where(counted, 0)
        slopes = over_groups(self.weights * self.sums, self.labels)
        self.scales = slopes.reciprocal().nan_to_num(0, 0, 0)

    def newton_step(self, accuracy: float) -> Tensor:
        return self.solve((self.scales * self.gaps).sum(1), accuracy)[0]

    def stranded_pairs(self) -> Tensor:
        """(B, n, m): those that no coupling can use, since they leave a group that nothing enters, or the reverse."""
        rows, columns = self.labels.where(self.stranded, -1).split(self.sizes, 2)
        return (rows[..., None] != columns[:, :, None]).any(1)

    def solve(self, right: Tensor, accuracy: float) -> tuple[Tensor, Tensor]:
        """The shift (B, N) that closes so much of the points' gaps, and which items were solved."""
        return conjugate_residuals(self._product, right, accuracy)

    def solve_adjoint(self, right: Tensor, accuracy: float) -> tuple[Tensor, Tensor]:
        return conjugate_residuals(self._adjoint_product, right, accuracy)

    def opened(self, change: Tensor) -> Tensor:
        """The points' gaps (B, N) after a small `change` (B, n, m) of the exponents."""
        moved = [
            torch.cat([-(level.of_rows * change).sum(2), (level.of_columns * change).sum(1)], 1)
            for level in self.levels
        ]
        return self._gathered(torch.stack(moved, 1))

    def opened_adjoint(self, values: Tensor) -> Tensor:
        result = torch.zeros_like(self.levels[0].of_rows)
        for level, spread in zip(self.levels, self._spread(values).to(result).unbind(1), strict=True):
            rows, columns = spread.split(self.sizes, 1)
            result.addcmul_(level.of_rows, -rows[..., None]).addcmul_(level.of_columns, columns[:, None])
        return result

    def _product(self, shift: Tensor) -> Tensor:
        rows, columns = shift.to(self.levels[0].of_rows)[:, None].split(self.sizes, 2)
        across = [torch.cat([columns @ level.of_rows.mT, rows @ level.of_columns], 2) for level in self.levels]
        return self._gathered(self.sums * shift[:, None] - torch.cat(across, 1)) + self._mean(shift)

    def _adjoint_product(self, values: Tensor) -> Tensor:
        spread = self._spread(values)
        rows, columns = (side.split(1, 1) for side in spread.to(self.levels[0].of_rows).split(self.sizes, 2))
        across = [
            torch.cat([column @ level.of_columns.mT, row @ level.of_rows], 2)
            for level, row, column in zip(self.levels, rows, columns, strict=True)
        ]
        return (self.sums * spread - torch.cat(across, 1)).sum(1) + self._mean(values)

    def _gathered(self, values: Tensor) -> Tensor:
        return (self.scales * over_groups(self.weights * values, self.labels)).sum(1)

    def _spread(self, values: Tensor) -> Tensor:
        return self.weights * over_groups(self.scales * values[:, None], self.labels)

    def _mean(self, values: Tensor) -> Tensor:
        """A shift of a whole component changes nothing. This term gives it an equation."""
        return over_groups(values, self.components) / self.component_sizes

    def _sums(self) -> Tensor:
        sums = [torch.cat([level.of_rows.sum(2), level.of_columns.sum(1)], 1) for level in self.levels]
        return torch.stack(sums, 1).double()

    def _total(self, flows: Tensor, side: Tensor, extra: Tensor) -> Tensor:
        """The logarithm of a group's flows on one side, plus `extra` if that is positive."""
        flows = flows.where(side, -math.inf)
        top = over_groups(flows, self.labels, "amax").nan_to_num(0, 0, 0)
        return (top + over_groups((flows - top).exp(), self.labels).log()).logaddexp(extra.clamp_min(0).log())
