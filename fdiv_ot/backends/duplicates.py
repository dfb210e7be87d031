"""Any backend on a problem with duplicate points: it works on one weighted point for each run of duplicates.

Duplicates have the same potential, and so the same densities. They share mass and gradient by their weights.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..core.indexing import along, taken
from ..core.records import Cotangent, Iterate, VjpResult
from ..geometry.problem import Problem
from .interface import Backend
from .wrapper import Wrapper


class Runs:
    """One side's runs of equal points. Items with fewer runs than others are padded with runs of no weight."""

    def __init__(self, repeats: Tensor, weights: Tensor) -> None:
        """`repeats` (B, n - 1) marks the points that equal the one before."""
        self.run = torch.nn.functional.pad((~repeats).cumsum(1), (1, 0))
        numbers = torch.arange(int(self.run.max()) + 1, device=weights.device).expand(len(weights), -1)
        self.first = torch.searchsorted(self.run, numbers.contiguous()).clamp_max(weights.shape[1] - 1)
        self.weights = self.total(weights)
        self.shares = (weights / self.expand(self.weights)).where(weights > 0, 0)

    def pick(self, values: Tensor) -> Tensor:
        """Return one value for each run, from values (B, n, ...) on which duplicates agree."""
        return taken(values, self.first)

    def expand(self, values: Tensor) -> Tensor:
        """Give every point the value of its run."""
        return taken(values, self.run)

    def total(self, values: Tensor) -> Tensor:
        """Add up the values (B, n, ...) within each run."""
        totals = values.new_zeros(*self.first.shape, *values.shape[2:])
        return totals.scatter_add_(1, along(self.run, values), values)

    def split(self, values: Tensor) -> Tensor:
        """Split each run's value among its points, in proportion to their weights."""
        return self.expand(values) * along(self.shares, values)


def deduplicated(backend: Backend, g: Tensor | None = None) -> Backend:
    """Wrap the backend if its problem has duplicates and is not solved directly. They must also agree in a given g."""
    problem = backend.problem
    if backend.is_direct or (repeats := problem.cost.repeats()) is None:
        return backend
    rows, columns = repeats
    if not (problem.rows.any(rows) or columns.any()):
        return backend
    columns = columns if g is None else columns & (g[:, 1:] == g[:, :-1])
    weighted = (rows & (problem.a[:, 1:] > 0)).sum() + (columns & (problem.b[:, 1:] > 0)).sum()
    if not problem.rows.total(weighted):  # all processes must merge, or none
        return backend
    return Deduplicated(backend, Runs(rows, problem.a), Runs(columns, problem.b))


class Deduplicated(Wrapper):
    """Sums go through `distinct`, a backend on the merged problem. Pairs are listed by the inner one, on the whole."""

    def __init__(self, inner: Backend, rows: Runs, columns: Runs) -> None:
        super().__init__(inner)
        problem, self.rows, self.columns = inner.problem, rows, columns
        cost = problem.cost.subset(rows.first, columns.first)
        self.distinct = inner.on(replace(problem, cost=cost, a=rows.weights, b=problem.agreed(columns.weights)))
        self._latest: tuple[Iterate, Iterate] | None = None  # expanded, and as `distinct` knows it

    def on(self, problem: Problem) -> Backend:
        return deduplicated(self.inner.on(problem))

    def expanded(self, iterate: Iterate) -> Iterate:
        """Return the whole problem's iterate, given that of the `distinct` backend."""
        self._latest = _mapped(iterate, self.rows.expand, self.columns.expand), iterate
        return self._latest[0]

    def merged(self, iterate: Iterate) -> Iterate:
        if self._latest and self.is_cached(iterate):
            return self._latest[1]
        return _mapped(iterate, self.rows.pick, self.columns.pick)

    def transform(
        self, g: Tensor, epsilon: Tensor, previous: Iterate | None = None, active: Tensor | None = None
    ) -> Iterate:
        previous = previous and self.merged(previous)
        return self.expanded(self.distinct.transform(self.columns.pick(g), epsilon, previous, active))

    def schur_matvec(
        self, iterate: Iterate, v: Tensor, offset: Tensor, scale: Tensor, active: Tensor
    ) -> tuple[Tensor, Tensor]:
        scales = self.rows.total(scale)
        offsets = (self.rows.total(offset * scale) / scales).where(scales > 0, 0)
        rows, columns = self.distinct.schur_matvec(self.merged(iterate), self.columns.total(v), offsets, scales, active)
        return self.rows.expand(rows), self.columns.expand(columns)

    def apply(self, iterate: Iterate, v: Tensor, transpose: bool) -> Tensor:
        into, out_of = (self.columns, self.rows) if transpose else (self.rows, self.columns)
        return into.expand(self.distinct.apply(self.merged(iterate), out_of.total(v), transpose))

    def vjp(self, iterate: Iterate, cotangent: Cotangent, gradients: int = 2) -> VjpResult:
        """Take the cotangent with each run's mean u and v, and add what each point's departure from that changes."""
        merged, sides = self.merged(iterate), (self.rows, self.columns)
        u, v = self.rows.total(self.rows.shares * cotangent.u), self.columns.total(self.columns.shares * cotangent.v)
        mean = self.distinct.vjp(merged, cotangent._replace(u=u, v=v), gradients)
        unit_shift = Cotangent(p_scale=0 * cotangent.p_scale, t_scale=0 * cotangent.t_scale, u=0 * u + 1, v=0 * v)
        rates = self.distinct.vjp(merged, unit_shift, gradients)
        departures = cotangent.u - self.rows.expand(u), cotangent.v - self.columns.expand(v)

        def joined(side: int, base: Tensor, rate: Tensor) -> Tensor:
            return sides[side].split(base) + along(departures[side], rate) * sides[side].split(rate)

        of_cost = (joined(k, mean.gradients[k], rates.gradients[k]) for k in range(min(gradients, len(mean.gradients))))
        return VjpResult(joined(0, mean.rows, rates.rows), joined(1, mean.columns, rates.columns), tuple(of_cost))

    def cost_gradients(self, iterate: Iterate, count: int = 2) -> tuple[Tensor, ...]:
        gradients = self.distinct.cost_gradients(self.merged(iterate), count)[:count]
        return tuple(map(Runs.split, (self.rows, self.columns), gradients))

    def is_cached(self, iterate: Iterate) -> bool:
        return self._latest is not None and self._latest[0] is iterate

    def release(self) -> None:
        super().release()
        self._latest = None
        self.distinct.release()


def _mapped(iterate: Iterate, on_rows: Callable[[Tensor], Tensor], on_columns: Callable[[Tensor], Tensor]) -> Iterate:
    rows = map(on_rows, (iterate.f, iterate.best_profit, iterate.z, *iterate.row_sums))
    return Iterate(iterate.epsilon, on_columns(iterate.g), *rows, *map(on_columns, iterate.column_sums))
