"""The Triton backend: allocates results and launches kernels. Only `entries` waits for them."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from ...costs import BLOCK_PAIRS, Points
from ...problem import Entries, Field, Iterate, Problem, Pulled
from ..tiled import Backend
from . import products, screen, transform
from .layout import Layout, tiles_of
from .precision import Precision, first_precision, single_suffices
from .tiles import TILE, Pairs, Z


class Latest(NamedTuple):
    """What the last transform leaves for the operations on its iterate."""

    iterate: Iterate
    columns: Tensor  # (3, B, m)
    double: Pairs
    single: Pairs | None
    precision: Precision | None


class TritonBackend(Backend):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.items, self.n, self.m = problem.cost.shape
        self.double = Layout(problem, torch.float64)
        self.everyone = problem.a.new_ones(self.items, dtype=torch.bool)
        self._latest: Latest | None = None

    @cached_property
    def single(self) -> Layout:
        return Layout(self.problem, torch.float32)

    def first_transform(self, g: Tensor, epsilon: Tensor) -> Iterate:
        """Only the transforms that follow from this one may be in float32."""
        return self._transform(g, epsilon, *self._blank(), self.everyone, first_precision(self.problem))

    def transform(
        self, g: Tensor, epsilon: Tensor, previous: Iterate | None = None, active: Tensor | None = None
    ) -> Iterate:
        latest = self._latest
        if latest is None or latest.iterate is not previous:
            return self._transform(g, epsilon, *self._blank(previous), self.everyone, None)
        active = self.everyone if active is None else active.contiguous()
        precision = latest.precision and latest.precision.advanced((epsilon != previous.epsilon)[:, 0], active)
        rows, columns = latest.double.rows.clone(), latest.columns.clone()
        return self._transform(g, epsilon, rows, columns, latest.double.live, active, precision)

    def _transform(
        self,
        g: Tensor,
        epsilon: Tensor,
        rows: Tensor,
        columns: Tensor,
        live: Tensor,
        active: Tensor,
        precision: Precision | None,
    ) -> Iterate:
        """Overwrite the active items' fields: in float32 where `precision` allows and that suffices."""
        single = None
        if precision is not None:
            tried = active & precision.single
            single, sums = self.single.pairs(g, epsilon, rows, live), columns.float()
            self._solve(self.single, single, tried, sums)
            rows, columns = single.rows.where(tried[:, None], rows), sums.where(tried[:, None], columns)
            stands = tried & single_suffices(self.problem, Iterate(epsilon, g, *rows, *columns))
            precision, active = (precision._replace(single=stands.where(active, precision.single)), active & ~stands)
        double = self.double.pairs(g, epsilon, rows, live)
        self._solve(self.double, double, active, columns)
        self._latest = Latest(Iterate(epsilon, g, *double.rows, *columns), columns, double, single, precision)
        return self._latest.iterate

    def _solve(self, layout: Layout, pairs: Pairs, active: Tensor, columns: Tensor) -> None:
        bracket, mass = self.problem.a.new_empty(2, self.items, self.n), self.problem.masses[1]
        layout.run(transform.survey, pairs, active, mass, bracket)
        layout.run(transform.offsets, pairs, active, mass, bracket)
        layout.run(transform.column_sums, pairs, active, columns, by_column=True)

    def round_trip(
        self, iterate: Iterate, v: Tensor, offset: Tensor, scale: Tensor, active: Tensor
    ) -> tuple[Tensor, Tensor]:
        # An item's slopes must be the ones that its transform summed, so it keeps that precision.
        latest, runs = self._latest, [(self.double, self._pairs(iterate), active.contiguous())]
        if latest and latest.iterate is iterate and latest.single and latest.precision:
            single = latest.precision.single
            runs = [(self.double, latest.double, active & ~single), (self.single, latest.single, active & single)]
        there, back = v.new_zeros(self.items, self.n), v.new_zeros(self.items, self.m)
        for layout, pairs, items in runs:
            layout.run(products.slope_product, pairs, items, layout.cast(v), there)
        u = (there + offset) * scale
        for layout, pairs, items in runs:
            layout.run(products.slope_product, pairs, items, layout.cast(u), back, by_column=True)
        return there, back

    def entries(self, iterate: Iterate) -> Iterator[Entries]:
        collect, counts = self._screen(iterate)
        sizes = torch.nn.functional.pad(counts.sum(0), (0, -self.n % TILE)).view(-1, TILE).sum(1)
        return self._pieces(collect, counts, sizes.cumsum(0).tolist())

    def count(self, iterate: Iterate) -> Tensor:
        return self._screen(iterate)[1].sum(1, True).double()

    def _screen(self, iterate: Iterate) -> tuple[Callable[..., None], Tensor]:
        """`screen.collect` with its first argument given, and the rows' counts."""
        collect = partial(self.double.run, screen.collect, self._pairs(iterate))
        counts = torch.zeros_like(self.double.a, dtype=torch.int64)
        collect(0, tiles_of(self.n), counts, 0, counts, self.double.a)
        return collect, counts

    def _pieces(self, collect: Callable[..., None], counts: Tensor, ends: list[int]) -> Iterator[Entries]:
        """Runs of row tiles with about BLOCK_PAIRS entries each. `ends` counts the entries through each tile."""
        first = listed = 0
        for _, run in groupby(ends, lambda end: end // BLOCK_PAIRS):
            last = first + len(list(run))
            rows, size = slice(first * TILE, last * TILE), ends[last - 1] - listed
            places, index, t = (torch.zeros_like(counts), counts.new_empty(3, size), self.double.a.new_empty(size))
            if size:
                places[:, rows] = counts[:, rows].flatten().cumsum(0).view(self.items, -1) - counts[:, rows]
                collect(first, last, places, size, index, t)
            yield Entries(index[0], index[1], index[2], t)
            first, listed = last, listed + size

    def apply(self, iterate: Iterate, v: Tensor, transpose: bool) -> Tensor:
        result = v.new_zeros(self.items, v.shape[2], self.m if transpose else self.n)
        operands = v.shape[2], v.mT.contiguous(), result
        self.double.run(products.apply, self._pairs(iterate), *operands, by_column=transpose)
        return result.mT

    def pull(self, iterate: Iterate, field: Field, gradients: int = 2) -> Pulled:
        cost, terms = self.problem.cost, [term.contiguous() for term in field]
        sums, points = (torch.empty_like(terms[2]), torch.empty_like(terms[3])), isinstance(cost, Points)
        shapes = [(tensor.mT if points else tensor).shape for tensor in cost.tensors if gradients]
        results, pairs = [field.u.new_zeros(shape) for shape in shapes], self._pairs(iterate)
        for side in (0, 1):
            gradient = (1, results[side]) if side < len(results) else (0, sums[side])
            self.double.run(products.pull, pairs, *terms, sums[side], *gradient, by_column=side == 1)
        return Pulled(*sums, tuple(result.mT if points else result for result in results))

    def resumed(self, iterate: Iterate) -> Iterate:
        return iterate

    def release(self) -> None:
        super().release()
        self._latest = None
        self.__dict__.pop("single", None)

    def _pairs(self, iterate: Iterate) -> Pairs:
        """In float64. Of any iterate but the latest, no tile is known to be empty."""
        if self._latest and self._latest.iterate is iterate:
            return self._latest.double
        return self.double.pairs(iterate.g, iterate.epsilon, torch.stack(iterate[2:9]), self._all_live())

    def _blank(self, previous: Iterate | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """Row fields with a guess for z, column fields, and marks."""
        rows = self.problem.a.new_zeros(7, self.items, self.n)
        rows[Z] += math.inf if previous is None else previous.z
        return rows, rows.new_zeros(3, self.items, self.m), self._all_live()

    def _all_live(self) -> Tensor:
        if self.problem.divergence.tail == "power":
            return self.everyone  # never read
        return self.everyone.new_ones(self.items, tiles_of(self.n), tiles_of(self.m))
