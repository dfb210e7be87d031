"""Each operation of a `Backend` in plain torch, on dense blocks of rows that bound the memory."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.penalty import row_target
from ...core.records import Cotangent, Entries, Iterate, Links, VjpResult
from ...core.root_finding import NO_PROFIT, exponential_root, exponential_start, is_solved, root_step, soft_bracket
from ...core.tuning import MAX_ROOT_STEPS
from ...formulas import for_divergence
from ...geometry.problem import Problem
from ..interface import Backend
from .links import find_links

# Up to this many pairs (128 MB), a transform keeps its slopes for the CG iterations that follow it.
KEPT_PAIRS = 2**24


class Block(NamedTuple):
    """The k rows of one block, at some g and ε."""

    rows: slice
    costs: Tensor  # (B, k, m)
    gaps: Tensor  # (B, k, m): (profit - best_profit) / ε, which is the exponent less the row's largest
    best_profit: Tensor  # (B, k)
    best_column: Tensor  # (B, k)


class TorchBackend(Backend):
    name = "torch"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._latest: Iterate | None = None
        self._slopes: list[tuple[slice, Tensor]] = []  # of the latest transform, if they were kept

    def transform(
        self, g: Tensor, epsilon: Tensor, previous: Iterate | None = None, active: Tensor | None = None
    ) -> Iterate:
        problem, phi = self.problem, self.problem.divergence
        a, b = problem.a, problem.b
        row_fields, column_sums, slopes = [], g.new_zeros(3, *g.shape), []
        for block in self._blocks(g, epsilon):
            rows = block.rows
            z, p, w = self._solve_rows(block, epsilon, None if previous is None else previous.z[:, rows])
            t = block.gaps + z[..., None]
            kept = t > problem.min_exponent
            conjugate = phi.conjugate(t, p).where(kept, -problem.phi_at_zero)
            mass, slope, conjugate, cost = (_dot(v, b) for v in (p, w, conjugate, (p * block.costs).where(kept, 0)))
            f = epsilon * (z + phi.origin) - block.best_profit
            row_fields.append(torch.stack([f, block.best_profit, z, mass, slope, conjugate, cost]))
            scale = (a[:, rows] / (slope + problem.rows.penalty.curvature(mass, epsilon))).where(slope > 0, 0)
            column_sums += torch.stack([_dot(p.mT, a[:, rows]), _dot(w.mT, a[:, rows]), _dot((w * w).mT, scale)])
            if math.prod(problem.cost.shape) <= KEPT_PAIRS:
                slopes.append((rows, w))
        self._latest, self._slopes = Iterate(epsilon, g, *torch.cat(row_fields, 2), *column_sums), slopes
        return self._latest

    def _solve_rows(self, block: Block, epsilon: Tensor, guess: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """Solve the equation of `core.root_finding` for each row. Return z, and the densities and slopes there."""
        problem, phi, penalty = self.problem, self.problem.divergence, self.problem.rows.penalty
        softness, log_target = penalty.log_rate(epsilon), penalty.log_rate(block.best_profit - epsilon * phi.origin)
        best_weight = problem.b.gather(1, block.best_column)
        best_weight = best_weight.where(best_weight > 0, problem.columns.mass)
        # The root lies between where all columns would fill the row together, and where the best would alone.
        low, high = phi.exponent(1 / problem.columns.mass), phi.exponent(1 / best_weight)
        if not penalty.is_hard and phi.multiplicative:
            z = exponential_start(high, best_weight, log_target, softness)
            mass = _dot(problem.densities(block.gaps + z[..., None])[0], problem.b)
            z = exponential_root(z, mass, best_weight, log_target, softness)
            return z, *problem.densities(block.gaps + z[..., None])
        if not penalty.is_hard:
            low, high = for_divergence(soft_bracket, phi)(low, high, best_weight, log_target, softness)
        z = high if guess is None else guess.clamp(low, high)
        improve = for_divergence(root_step, phi)
        for step in range(MAX_ROOT_STEPS + 1):
            p, w = problem.densities(block.gaps + z[..., None])
            mass, target = _dot(p, problem.b), row_target(z, log_target, softness)
            moved, low, high = improve(step, z, low, high, mass, _dot(w, problem.b), target, softness)
            done = is_solved(mass, target, problem.transform_tol) | (moved == z)
            if step == MAX_ROOT_STEPS or done.all():
                break
            z = z.where(done, moved)
        return z, p, w

    def schur_matvec(
        self, iterate: Iterate, v: Tensor, offset: Tensor, scale: Tensor, active: Tensor
    ) -> tuple[Tensor, Tensor]:
        if self.is_cached(iterate) and self._slopes:
            slopes = iter(self._slopes)
        else:
            slopes = ((rows, self.problem.densities(t)[1]) for rows, t in self._exponents(iterate))
        to_rows, to_columns = torch.empty_like(offset), torch.zeros_like(v)
        for rows, w in slopes:
            to_rows[:, rows] = _dot(w, v)
            to_columns += _dot(w.mT, (to_rows[:, rows] + offset[:, rows]) * scale[:, rows])
        return to_rows, to_columns

    def links(self, f: Tensor, g: Tensor, epsilon: Tensor, demand: Tensor, partner_demand: Tensor) -> Links:
        found = []
        for rows, _, gaps, best_profit, best_column in self._blocks(g, epsilon):
            largest = (best_profit + f[:, rows]) / epsilon
            found.append(find_links(self.problem, rows, gaps, largest, best_column, demand, partner_demand))
        return Links(*(torch.cat(field, 1).mT for field in zip(*found, strict=True)))

    def entries(self, iterate: Iterate) -> Iterator[Entries]:
        for rows, t in self._exponents(iterate):
            item, row, column = self._in_plan(rows, t).nonzero(as_tuple=True)
            yield Entries(item, row + rows.start, column, t[item, row, column])

    def count(self, iterate: Iterate) -> Tensor:
        counts = [self._in_plan(rows, t).sum((1, 2)) for rows, t in self._exponents(iterate)]
        return torch.stack(counts, 1).sum(1, True).double()

    def _in_plan(self, rows: slice, t: Tensor) -> Tensor:
        return (t > self.problem.min_exponent) & (self.problem.a[:, rows, None] > 0)

    def apply(self, iterate: Iterate, v: Tensor, transpose: bool) -> Tensor:
        result = v.new_zeros(len(v), self.problem.cost.shape[2 if transpose else 1], v.shape[2])
        for rows, t in self._exponents(iterate):
            p, _ = self.problem.densities(t)
            if transpose:
                result += p.mT @ v[:, rows]
            else:
                result[:, rows] = p @ v
        return result

    def vjp(self, iterate: Iterate, cotangent: Cotangent, gradients: int = 2) -> VjpResult:
        problem, (p_scale, t_scale, u, v) = self.problem, cotangent
        of_cost = tuple(tensor.new_zeros(tensor.shape) for tensor in problem.cost.tensors if gradients)
        result = VjpResult(rows=torch.empty_like(u), columns=torch.zeros_like(v), gradients=of_cost)
        for rows, t in self._exponents(iterate):
            p, w = problem.densities(t)
            shift = u[:, rows, None] + v[:, None] + t_scale[..., None] * t.where(w > 0, 0)
            values = problem.a[:, rows, None] * problem.b[:, None] * (p_scale[..., None] * p + w * shift)
            result.rows[:, rows] = values.sum(2)
            result.columns.add_(values.sum(1))
            if gradients:
                problem.cost.add_vjp(rows, values, of_cost)
        return result

    def is_cached(self, iterate: Iterate) -> bool:
        return self._latest is iterate

    def release(self) -> None:
        super().release()
        self._latest, self._slopes = None, []

    def _blocks(self, g: Tensor, epsilon: Tensor) -> Iterator[Block]:
        """Go through the rows. Columns without weight are left out by a profit of -inf."""
        g = g.where(self.problem.b > 0, -math.inf)
        for rows in self.problem.cost.row_blocks():
            costs = self.problem.cost.block(rows)
            profits = g[:, None] - costs
            best, column = profits.max(2)
            best = best.where(best > -math.inf, NO_PROFIT)
            yield Block(rows, costs, profits.sub_(best[..., None]).div_(epsilon[..., None]), best, column)

    def _exponents(self, iterate: Iterate) -> Iterator[tuple[slice, Tensor]]:
        for block in self._blocks(iterate.g, iterate.epsilon):
            yield block.rows, block.gaps.add_(iterate.z[:, block.rows, None])


def _dot(matrix: Tensor, vector: Tensor) -> Tensor:
    """Multiply each item's matrix (B, k, l) by its vector (B, l)."""
    return (vector[:, None] @ matrix.mT)[:, 0]
