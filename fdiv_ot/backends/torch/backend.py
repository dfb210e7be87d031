"""Each operation of a `Backend` in plain torch, on blocks of rows that bound the memory."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.partial import row_potential
from ...core.records import Cotangent, Entries, Iterate, Links, VjpResult
from ...geometry.problem import Problem
from ..interface import Backend
from .blocks import Block, Pairs, blocks
from .links import find_links
from .roots import solve_rows

# Up to this many pairs (128 MB each), the costs are kept, and so are a transform's slopes for the CG iterations.
KEPT_PAIRS = 2**24
# Larger blocks leave a CPU's cache, and their memory goes back to the system between operations.
CPU_BLOCK_PAIRS = 2**19


class Roots(NamedTuple):
    """The solved rows of a block, on pairs that include all of their plan."""

    pairs: Pairs
    z: Tensor  # (B, k)
    # These are (B, k, l).
    t: Tensor
    density: Tensor
    slope: Tensor


class TorchBackend(Backend):
    name = "torch"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._latest: Iterate | None = None
        self._slopes: list[tuple[Pairs, Tensor]] = []  # of the latest transform, if they were kept
        self._costs: list[tuple[slice, Tensor]] = []

    def transform(
        self, g: Tensor, epsilon: Tensor, previous: Iterate | None = None, active: Tensor | None = None
    ) -> Iterate:
        problem, phi = self.problem, self.problem.divergence
        row_fields, column_sums, pair_count = [], g.new_zeros(3, *g.shape), 0
        slopes: list[tuple[Pairs, Tensor]] = []
        for block in self._blocks(g, epsilon):
            pairs, z, t, p, w = self._roots(block, epsilon, None if previous is None else previous.z[:, block.rows])
            a, b, kept = problem.a[:, block.rows], pairs.of_columns(problem.b), t > problem.min_exponent
            conjugate = self._conjugates(t, p)
            cost = (p * pairs.select(block.costs)).where(kept, 0)
            mass, slope, conjugate, cost = (pairs.row_sums(values, b) for values in (p, w, conjugate, cost))
            conjugate = conjugate - problem.phi_at_zero * problem.columns.mass
            f = row_potential(z, problem.ceiling, block.best_profit, epsilon, phi.origin)
            row_fields.append(torch.stack([f, block.best_profit, z, mass, slope, conjugate, cost]))
            scale = a / (slope + problem.rows.penalty.curvature(mass, epsilon))
            scale = scale.where((slope > 0) & (f < problem.ceiling), 0)
            for values, u, sums in zip((p, w, w * w), (a, a, scale), column_sums, strict=True):
                pairs.add_column_sums(values, u, sums)
            pair_count += w.numel()
            slopes = [*slopes, (pairs, w)] if pair_count <= KEPT_PAIRS else []
        self._latest, self._slopes = Iterate(epsilon, g, *torch.cat(row_fields, 2), *column_sums), slopes
        return self._latest

    def _roots(self, block: Block, epsilon: Tensor, guess: Tensor | None) -> Roots:
        """Solve the rows on their leading columns, and again on more if those do not hold the plan.

        Leaving columns out can only raise a root, so the first roots show which pairs the true plan may have.
        """
        roots = self._solve_rows(block, Pairs(block.rows, block.leading), epsilon, guess)
        pairs = block.pairs_above(self.problem.min_exponent - roots.z)
        if pairs.columns is block.leading:
            return roots
        return self._solve_rows(block, pairs, epsilon, roots.z if guess is None else guess)

    def _solve_rows(self, block: Block, pairs: Pairs, epsilon: Tensor, guess: Tensor | None) -> Roots:
        """Solve the equation of `core.root_finding` for each row, as if it had only these pairs."""
        gaps, b = block.gaps(pairs), pairs.of_columns(self.problem.b)

        def evaluate(z: Tensor) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor, Tensor]]:
            p, w = self.problem.densities(t := gaps + z[..., None])
            return pairs.row_sums(p, b), pairs.row_sums(w, b), (t, p, w)

        return Roots(pairs, *solve_rows(self.problem, (block.best_profit, block.best_column), epsilon, guess, evaluate))

    def schur_matvec(
        self, iterate: Iterate, v: Tensor, offset: Tensor, scale: Tensor, active: Tensor
    ) -> tuple[Tensor, Tensor]:
        if self.is_cached(iterate) and self._slopes:
            slopes = iter(self._slopes)
        else:
            slopes = ((pairs, self.problem.densities(t)[1]) for pairs, t in self._exponents(iterate))
        to_rows, to_columns = torch.empty_like(offset), torch.zeros_like(v)
        for pairs, w in slopes:
            to_rows[:, pairs.rows] = sums = pairs.row_sums(w, pairs.of_columns(v))
            pairs.add_column_sums(w, (sums + offset[:, pairs.rows]) * scale[:, pairs.rows], to_columns)
        return to_rows, to_columns

    def links(self, f: Tensor, g: Tensor, epsilon: Tensor, demand: Tensor, partner_demand: Tensor) -> Links:
        found = [find_links(self.problem, block, f, demand, partner_demand) for block in self._blocks(g, epsilon)]
        return Links(*(torch.cat(field, 1).mT for field in zip(*found, strict=True)))

    def entries(self, iterate: Iterate) -> Iterator[Entries]:
        for (rows, _), t in self._exponents(iterate, whole=True):
            item, row, column = self._in_plan(rows, t).nonzero(as_tuple=True)
            yield Entries(item, row + rows.start, column, t[item, row, column])

    def count(self, iterate: Iterate) -> Tensor:
        counts = [self._in_plan(pairs.rows, t).sum((1, 2)) for pairs, t in self._exponents(iterate)]
        return torch.stack(counts, 1).sum(1, True).double()

    def _in_plan(self, rows: slice, t: Tensor) -> Tensor:
        return (t > self.problem.min_exponent) & (self.problem.a[:, rows, None] > 0)

    def apply(self, iterate: Iterate, v: Tensor, transpose: bool) -> Tensor:
        result = v.new_zeros(len(v), self.problem.cost.shape[2 if transpose else 1], v.shape[2])
        for (rows, _), t in self._exponents(iterate, whole=True):
            p, _ = self.problem.densities(t)
            if transpose:
                result += p.mT @ v[:, rows]
            else:
                result[:, rows] = p @ v
        return result

    def row_conjugates(self, iterate: Iterate) -> Tensor:
        """Return `Iterate.row_conjugate` at the iterate's z, which need not be that of a transform."""
        problem = self.problem
        sums = [
            pairs.row_sums(self._conjugates(t, problem.densities(t)[0]), pairs.of_columns(problem.b))
            for pairs, t in self._exponents(iterate)
        ]
        return torch.cat(sums, 1) - problem.phi_at_zero * problem.columns.mass

    def _conjugates(self, t: Tensor, p: Tensor) -> Tensor:
        """Return φ*(t) + φ(0), which is 0 for the pairs that are not in the plan."""
        problem = self.problem
        return (problem.divergence.conjugate(t, p) + problem.phi_at_zero).where(t > problem.min_exponent, 0)

    def vjp(self, iterate: Iterate, cotangent: Cotangent, gradients: int = 2) -> VjpResult:
        problem, (p_scale, t_scale, u, v) = self.problem, cotangent
        of_cost = tuple(tensor.new_zeros(tensor.shape) for tensor in problem.cost.tensors if gradients)
        result = VjpResult(rows=torch.empty_like(u), columns=torch.zeros_like(v), gradients=of_cost)
        for pairs, t in self._exponents(iterate):
            rows, (p, w) = pairs.rows, problem.densities(t)
            shift = u[:, rows, None] + pairs.of_columns(v) + t_scale[..., None] * t.where(w > 0, 0)
            values = problem.a[:, rows, None] * pairs.of_columns(problem.b) * (p_scale[..., None] * p + w * shift)
            result.rows[:, rows] = values.sum(2)
            values = pairs.to_dense(values, v.shape[1])
            result.columns.add_(values.sum(1))
            if gradients:
                problem.cost.add_vjp(rows, values, of_cost)
        return result

    def is_cached(self, iterate: Iterate) -> bool:
        return self._latest is iterate

    def release(self) -> None:
        super().release()
        self._latest, self._slopes, self._costs = None, [], []

    def _blocks(self, g: Tensor, epsilon: Tensor) -> Iterator[Block]:
        cost = self.problem.cost
        slices = cost.row_blocks(CPU_BLOCK_PAIRS) if g.is_cpu else cost.row_blocks()
        costs: Iterable[tuple[slice, Tensor]] = ((rows, cost.block(rows)) for rows in slices)
        if math.prod(cost.shape) <= KEPT_PAIRS:
            costs = self._costs = self._costs or list(costs)
        return blocks(self.problem, costs, g, epsilon)

    def _exponents(self, iterate: Iterate, whole: bool = False) -> Iterator[tuple[Pairs, Tensor]]:
        """Yield each block's pairs that include its plan, or all of them if `whole`, with their exponents."""
        for block in self._blocks(iterate.g, iterate.epsilon):
            z = iterate.z[:, block.rows]
            pairs = Pairs(block.rows, None) if whole else block.pairs_above(self.problem.min_exponent - z)
            yield pairs, block.gaps(pairs).add_(z[..., None])
