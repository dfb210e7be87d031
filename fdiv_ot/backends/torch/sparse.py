"""Each operation of a `Backend` in plain torch for a sparse cost, on one flat tensor of its pairs."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ...core.devices import picked, running_sum
from ...core.indexing import with_last
from ...core.links import inactive_slope
from ...core.partial import row_potential
from ...core.records import Cotangent, Entries, Iterate, Links, VjpResult
from ...core.root_finding import NO_PROFIT
from ...core.tuning import SECANT_LINKS
from ...formulas import for_divergence
from ...geometry.problem import Problem
from ..interface import Backend
from .links import largest_exponents, sample_marks, secant_links
from .roots import solve_rows

ROWS, COLUMNS = range(2)


class SparseBackend(Backend):
    name = "torch"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        assert problem.cost.pattern is not None
        self.pattern, self.costs = problem.cost.pattern, problem.cost.tensors[0]
        self.a, self.b = self.pattern.spread(ROWS, problem.a), self.pattern.spread(COLUMNS, problem.b)
        self._latest: tuple[Iterate, Tensor] | None = None  # with its slopes

    def transform(
        self, g: Tensor, epsilon: Tensor, previous: Iterate | None = None, active: Tensor | None = None
    ) -> Iterate:
        problem, phi, pattern = self.problem, self.problem.divergence, self.pattern
        gaps, best_profit, best_column = self._gaps(g, epsilon)

        def evaluate(z: Tensor) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor, Tensor]]:
            p, w = problem.densities(t := gaps + pattern.spread(ROWS, z))
            return pattern.sums(ROWS, self.b * p), pattern.sums(ROWS, self.b * w), (t, p, w)

        z, t, p, w = solve_rows(problem, (best_profit, best_column), epsilon, previous and previous.z, evaluate)
        terms = p, w, phi.conjugate(t, p) + problem.phi_at_zero, p * self.costs
        kept = t > problem.min_exponent
        mass, slope, conjugate, cost = (pattern.sums(ROWS, (self.b * term).where(kept, 0)) for term in terms)
        conjugate = conjugate - problem.phi_at_zero * problem.columns.mass
        f = row_potential(z, problem.ceiling, best_profit, epsilon, phi.origin)
        scale = problem.a / (slope + problem.rows.penalty.curvature(mass, epsilon))
        scale = pattern.spread(ROWS, scale.where((slope > 0) & (f < problem.ceiling), 0))
        columns = (pattern.sums(COLUMNS, term) for term in (self.a * p, self.a * w, scale * w * w))
        self._latest = Iterate(epsilon, g, f, best_profit, z, mass, slope, conjugate, cost, *columns), w
        return self._latest[0]

    def _profits(self, g: Tensor) -> Tensor:
        return self.pattern.spread(COLUMNS, g.where(self.problem.b > 0, -math.inf)) - self.costs

    def _gaps(self, g: Tensor, epsilon: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return (profit - best_profit) / ε, (E,), and each row's best profit and best column, (B, n)."""
        pattern, profits = self.pattern, self._profits(g)
        best_profit = pattern.reduced(ROWS, profits, "amax", NO_PROFIT)
        gaps = (profits - pattern.spread(ROWS, best_profit)) / picked(epsilon, pattern.item)
        return gaps, best_profit, pattern.reduced(ROWS, pattern.column * (gaps == 0), "amax", 0)

    def _exponents(self, iterate: Iterate) -> Tensor:
        below_best = self._profits(iterate.g) - self.pattern.spread(ROWS, iterate.best_profit)
        return below_best / picked(iterate.epsilon, self.pattern.item) + self.pattern.spread(ROWS, iterate.z)

    def schur_matvec(
        self, iterate: Iterate, v: Tensor, offset: Tensor, scale: Tensor, active: Tensor
    ) -> tuple[Tensor, Tensor]:
        is_cached, pattern = self.is_cached(iterate), self.pattern
        w = self._latest[1] if self._latest and is_cached else self.problem.densities(self._exponents(iterate))[1]
        to_rows = pattern.sums(ROWS, w * pattern.spread(COLUMNS, v))
        return to_rows, pattern.sums(COLUMNS, w * pattern.spread(ROWS, (to_rows + offset) * scale))

    def links(self, f: Tensor, g: Tensor, epsilon: Tensor, demand: Tensor, partner_demand: Tensor) -> Links:
        problem, pattern, count = self.problem, self.pattern, len(self.costs)
        gaps, best_profit, best_column = self._gaps(g, epsilon)
        best_weight, a = problem.b.gather(1, best_column), problem.a[..., None]
        t = gaps + pattern.spread(ROWS, largest_exponents(problem, best_profit + f, epsilon, problem.a, best_weight))
        slopes = problem.densities(t)[1].where(self.a > 0, 0)

        # The secant links go to the nearest inactive pairs. The place `count` stands for none.
        least_slope = for_divergence(inactive_slope, problem.divergence)(1 / problem.a.maximum(best_weight))
        keys = gaps.where((slopes < pattern.spread(ROWS, least_slope)) & (self.a > 0), -math.inf)
        places, found = torch.arange(count, device=g.device), []
        for _ in range(SECANT_LINKS):
            is_next = (keys >= pattern.spread(ROWS, pattern.reduced(ROWS, keys, "amax", -math.inf))) & (
                keys > -math.inf
            )
            found.append(pattern.reduced(ROWS, places.where(is_next, count), "amin", count))
            keys = keys.where(places != pattern.spread(ROWS, found[-1]), -math.inf)
        nearest = torch.stack(found, 2)
        partners = with_last(pattern.column, 0).take(nearest)
        of_partners = (
            values.gather(1, partners.flatten(1)).view_as(partners) for values in (problem.b, partner_demand)
        )
        weights, extra_slope = secant_links(problem, with_last(t, -math.inf).take(nearest), a, demand, *of_partners)

        # The others are sampled along one running sum, on which every row with a slope takes up the length 1.
        totals = pattern.sums(ROWS, self.b * slopes)
        passed = running_sum((self.b * slopes / pattern.spread(ROWS, totals)).nan_to_num(0).take(pattern.order))
        before = ((totals > 0).flatten().cumsum(0).view_as(totals) - 1)[..., None]
        marks = sample_marks(slice(0, f.shape[1]), f)
        sampled = with_last(pattern.column.take(pattern.order), 0).take(torch.searchsorted(passed, before + marks))
        weights = torch.cat([weights, (0.5 * a * totals[..., None] / marks.shape[1]).expand_as(sampled)], 2)
        return Links(torch.cat([partners, sampled], 2).mT, weights.mT, extra_slope.mT)

    def entries(self, iterate: Iterate) -> Iterator[Entries]:
        t = self._exponents(iterate)
        kept = ((t > self.problem.min_exponent) & (self.a > 0)).nonzero()[:, 0]
        yield Entries(*(each.take(kept) for each in (*self.pattern.indices, t)))

    def count(self, iterate: Iterate) -> Tensor:
        return next(self.entries(iterate)).item.bincount(minlength=len(iterate.g))[:, None].double()

    def apply(self, iterate: Iterate, v: Tensor, transpose: bool) -> Tensor:
        p, _ = self.problem.densities(self._exponents(iterate))
        return self.pattern.sums(int(transpose), p[:, None] * v.flatten(0, 1)[self.pattern.lines[1 - transpose]])

    def vjp(self, iterate: Iterate, cotangent: Cotangent, gradients: int = 2) -> VjpResult:
        pattern, (p_scale, t_scale, u, v) = self.pattern, cotangent
        p, w = self.problem.densities(t := self._exponents(iterate))
        shift = pattern.spread(ROWS, u) + pattern.spread(COLUMNS, v) + picked(t_scale, pattern.item) * t.where(w > 0, 0)
        values = self.a * self.b * (picked(p_scale, pattern.item) * p + w * shift)
        return VjpResult(pattern.sums(ROWS, values), pattern.sums(COLUMNS, values), (values,))

    def is_cached(self, iterate: Iterate) -> bool:
        return self._latest is not None and self._latest[0] is iterate

    def release(self) -> None:
        super().release()
        self._latest = None
