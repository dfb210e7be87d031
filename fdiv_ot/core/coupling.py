"""Operations on a batch of sparse plans that need nothing but their entries."""

from typing import NamedTuple

import torch
from torch import Tensor

from .autodiff import sparse
from .devices import running_sum
from .indexing import scatter


class Coupling(NamedTuple):
    """The entries of B sparse plans of `size` (B, n, m). They are (E,), unique, and sorted by item, row and column."""

    item: Tensor
    row: Tensor
    column: Tensor
    mass: Tensor
    size: tuple[int, int, int]

    @staticmethod
    def collected(item: Tensor, row: Tensor, column: Tensor, mass: Tensor, size: tuple[int, int, int]) -> "Coupling":
        """Build a coupling from entries in any order, adding up the masses of a pair that occurs more than once."""
        _, n, m = size
        keys, places = ((item * n + row) * m + column).unique(return_inverse=True)
        return Coupling(
            keys // (n * m), keys // m % n, keys % m, mass.new_zeros(len(keys)).index_add(0, places, mass), size
        )

    @staticmethod
    def of_distinct(item: Tensor, row: Tensor, column: Tensor, mass: Tensor, size: tuple[int, int, int]) -> "Coupling":
        """Build a coupling from distinct pairs in any order."""
        order = torch.add(column, torch.add(row, item, alpha=size[1]), alpha=size[2]).argsort(stable=True)
        item = item if size[0] == 1 else item.take(order)
        return Coupling(item, row.take(order), column.take(order), mass.index_select(0, order), size)

    def lines(self) -> tuple[Tensor, Tensor]:
        """Return each entry's row and column as indices into flattened (B, n) and (B, m) tensors."""
        return self.item * self.size[1] + self.row, self.item * self.size[2] + self.column

    def indices(self, shape: tuple[int, ...]) -> Tensor:
        """Return the entries' COO indices, (len(shape) + 2, E), for the leading dimensions `shape`."""
        indices, item = [self.row, self.column], self.item
        for size in reversed(shape[1:]):
            indices, item = [item % size, *indices], item // size
        return torch.stack([item, *indices] if shape else indices)

    def to_sparse(self, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        """Return the plans as a sparse tensor (*shape, n, m), without the entries that are zero in `dtype`."""
        indices, values = self.indices(shape), self.mass.to(dtype)
        if not values.all():
            indices, values = indices[:, values != 0], values[values != 0]
        return sparse(indices, values, (*shape, *self.size[1:]))


def mutual_best(plan: Coupling) -> Tensor:
    """Mark the entries (E,) that are the heaviest of both their row and their column. Ties go to the first entry."""
    mass, places = plan.mass.detach(), torch.arange(len(plan.mass), device=plan.mass.device)
    best = torch.ones_like(mass, dtype=torch.bool)
    for line, count in zip(plan.lines(), plan.size[1:], strict=True):
        heaviest = mass.new_zeros(plan.size[0] * count).scatter_reduce(0, line, mass, "amax")
        tied = places.where(mass == heaviest[line], len(places))
        first = places.new_full(heaviest.shape, len(places)).scatter_reduce(0, line, tied, "amin")
        best &= first[line] == places
    return best


def draw(plan: Coupling, count: int, generator: torch.Generator | None) -> Tensor:
    """Draw `count` pairs (row, column) from each plan, with replacement, and return them as (B, count, 2)."""
    mass, items = plan.mass.detach(), plan.size[0]
    totals = scatter(mass, plan.item, mass.new_empty(items))
    if not totals.all():
        raise ValueError("A plan has no mass to sample from. Raise the unbalanced penalty, or check the inputs.")
    cumulative = running_sum(mass / totals[plan.item])  # item k spans k to k + 1
    ends = plan.item.bincount(minlength=items).cumsum(0)[:, None]
    uniform = torch.rand(items, count, generator=generator, dtype=mass.dtype, device=mass.device)
    places = torch.searchsorted(cumulative, uniform + torch.arange(items, device=mass.device)[:, None])
    places = places.clamp(torch.cat([0 * ends[:1], ends[:-1]]), ends - 1)
    return torch.stack([plan.row[places], plan.column[places]], 2)


def trimmed(plan: Coupling, a: Tensor, b: Tensor) -> Coupling:
    """Scale down the rows, and then the columns, that exceed their weights a (B, n) and b (B, m).

    This is the first half of the rounding of Altschuler, Weed and Rigollet (2017). The result is detached.
    """
    mass = plan.mass.detach()
    for line, weights in zip(plan.lines(), (a, b), strict=True):
        totals = scatter(mass, line, weights)
        mass = mass * (weights / totals).where(totals > weights, 1).take(line)
    return plan._replace(mass=mass)


def lacking(plan: Coupling, a: Tensor, b: Tensor) -> list[Tensor]:
    """Return by how much each row (B, n) and each column (B, m) falls short of its weight."""
    sides = zip(plan.lines(), (a, b), strict=True)
    return [(weights - scatter(plan.mass, line, weights)).clamp_min(0) for line, weights in sides]
