"""Any backend on a problem with copies of points: it works on one weighted point for each run of them.

Copies have the same potential, and so the same densities. They share mass and gradient by their weights.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..core.indexing import along
from ..geometry.costs import LOW_DIMENSION, Points
from ..geometry.problem import Entries, Field, Iterate, Links, Problem, Pulled
from .torch.backend import Backend


class Runs:
    """One side's runs of equal points. Items with fewer are padded with points of no weight."""

    def __init__(self, repeats: Tensor, weights: Tensor) -> None:
        """`repeats` (B, n - 1) marks the points that equal the one before."""
        self.run = torch.nn.functional.pad((~repeats).cumsum(1), (1, 0))
        numbers = torch.arange(int(self.run.max()) + 1, device=weights.device).expand(len(weights), -1)
        self.first = torch.searchsorted(self.run, numbers.contiguous()).clamp_max(weights.shape[1] - 1)
        self.weights = self.total(weights)
        self.shares = (weights / self.each(self.weights)).where(weights > 0, 0)

    def one(self, values: Tensor) -> Tensor:
        """From values (B, n, ...) that copies agree on, those of the runs."""
        return values.gather(1, along(self.first, values))

    def each(self, values: Tensor) -> Tensor:
        """The other way."""
        return values.gather(1, along(self.run, values))

    def total(self, values: Tensor) -> Tensor:
        totals = values.new_zeros(*self.first.shape, *values.shape[2:])
        return totals.scatter_add_(1, along(self.run, values), values)

    def shared(self, values: Tensor) -> Tensor:
        """The runs' values, split among their points."""
        return self.each(values) * along(self.shares, values)


def merged(backend: Backend, g: Tensor | None = None) -> Backend:
    """`backend` itself if its problem has no copies, or is solved directly. Copies must also agree in a given `g`."""
    problem = backend.problem
    if not isinstance(problem.cost, Points) or backend.is_direct:
        return backend
    rows, columns = (_repeats(points) for points in problem.cost.tensors)
    if not (problem.ranks.any(rows) or columns.any()):
        return backend
    columns = columns if g is None else columns & (g[:, 1:] == g[:, :-1])
    copies = (rows & (problem.a[:, 1:] > 0)).sum() + (columns & (problem.b[:, 1:] > 0)).sum()
    if not problem.ranks.sum(copies):  # all ranks must merge, or none
        return backend
    return Merged(backend, Runs(rows, problem.a), Runs(columns, problem.b))


def _repeats(points: Tensor) -> Tensor:
    """Which points equal the one before, (B, n - 1). A few coordinates usually show that none does."""
    few = points[..., :: points.shape[2] // 16 | 1] if points.shape[2] > LOW_DIMENSION else points[..., :1]
    alike = (few[:, 1:] == few[:, :-1]).all(2)
    if alike.any():
        item, row = alike.nonzero(as_tuple=True)
        alike[item, row] = (points[item, row] == points[item, row + 1]).all(1)
    return alike


class Merged(Backend):
    def __init__(self, whole: Backend, rows: Runs, columns: Runs) -> None:
        super().__init__(whole.problem)
        self.whole, self.rows, self.columns = whole, rows, columns
        x, y = self.problem.cost.tensors
        cost = self.problem.cost.with_tensors(rows.one(x), columns.one(y))
        b = self.problem.ranks.agreed(columns.weights)
        self.distinct = whole.on(replace(self.problem, cost=cost, a=rows.weights, b=b))
        self._narrow: Iterate | None = None  # what `_stored` was widened from

    def on(self, problem: Problem) -> Backend:  # type: ignore[override]
        return merged(self.whole.on(problem))

    def widened(self, iterate: Iterate) -> Iterate:
        """From one of the `distinct` backend."""
        self._narrow = iterate
        self._stored = _mapped(iterate, self.rows.each, self.columns.each)
        return self._stored

    def _narrowed(self, iterate: Iterate) -> Iterate:
        known = self._narrow if iterate is self._stored else None
        return known or _mapped(iterate, self.rows.one, self.columns.one)

    def transform(
        self, g: Tensor, epsilon: Tensor, previous: Iterate | None = None, active: Tensor | None = None
    ) -> Iterate:
        previous = previous and self._narrowed(previous)
        return self.widened(self.distinct.transform(self.columns.one(g), epsilon, previous, active))

    def round_trip(
        self, iterate: Iterate, v: Tensor, offset: Tensor, scale: Tensor, active: Tensor
    ) -> tuple[Tensor, Tensor]:
        scales = self.rows.total(scale)
        offsets = (self.rows.total(offset * scale) / scales).where(scales > 0, 0)
        there, back = self.distinct.round_trip(self._narrowed(iterate), self.columns.total(v), offsets, scales, active)
        return self.rows.each(there), self.columns.each(back)

    def links(self, f: Tensor, g: Tensor, epsilon: Tensor, urge: Tensor, partner_urge: Tensor) -> Links:
        return self.whole.links(f, g, epsilon, urge, partner_urge)

    def entries(self, iterate: Iterate) -> Iterator[Entries]:
        return self.whole.entries(iterate)

    def count(self, iterate: Iterate) -> Tensor:
        return self.whole.count(iterate)

    def apply(self, iterate: Iterate, v: Tensor, transpose: bool) -> Tensor:
        into, out_of = (self.columns, self.rows) if transpose else (self.rows, self.columns)
        return into.each(self.distinct.apply(self._narrowed(iterate), out_of.total(v), transpose))

    def pull(self, iterate: Iterate, field: Field, gradients: int = 2) -> Pulled:
        """The field of the runs' mean u and v, and then what each copy's departure from its mean adds."""
        narrow, sides = self._narrowed(iterate), (self.rows, self.columns)
        u, v = (side.total(side.shares * values) for side, values in zip(sides, field[2:], strict=True))
        mean = self.distinct.pull(narrow, field._replace(u=u, v=v), gradients)
        slopes = self.distinct.pull(narrow, Field(0 * field.plan, 0 * field.tilt, 0 * u + 1, 0 * v), gradients)
        departures = field.u - self.rows.each(u), field.v - self.columns.each(v)

        def joined(side: int, base: Tensor, rate: Tensor) -> Tensor:
            return sides[side].shared(base) + along(departures[side], rate) * sides[side].shared(rate)

        pulled = (joined(k, mean.gradients[k], slopes.gradients[k]) for k in range(min(gradients, len(mean.gradients))))
        return Pulled(joined(0, mean.rows, slopes.rows), joined(1, mean.columns, slopes.columns), tuple(pulled))

    def cost_gradients(self, iterate: Iterate, count: int = 2) -> tuple[Tensor, ...]:
        gradients = self.distinct.cost_gradients(self._narrowed(iterate), count)[:count]
        return tuple(map(Runs.shared, (self.rows, self.columns), gradients))

    def release(self) -> None:
        super().release()
        self._narrow = None
        self.distinct.release()
        self.whole.release()


def _mapped(iterate: Iterate, on_rows: Callable[[Tensor], Tensor], on_columns: Callable[[Tensor], Tensor]) -> Iterate:
    rows = map(on_rows, (iterate.f, iterate.top, iterate.z, *iterate.row_sums))
    return Iterate(iterate.epsilon, on_columns(iterate.g), *rows, *map(on_columns, iterate.column_sums))
