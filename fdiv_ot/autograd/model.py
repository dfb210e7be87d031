"""Model the solution as a function of the problem, in plain torch operations on the plan's entries.

Everything here equals the solver's result in value, and carries its derivatives. It takes memory in proportion to the
number of entries, so first derivatives avoid it where they can.
"""

from functools import cached_property

import torch
from torch import Tensor

from ..backends.entries import BYTES_PER_ENTRY, refuse_beyond_memory
from ..core.autodiff import linear
from ..core.devices import picked
from ..core.indexing import scatter
from ..core.records import Entries, Iterate
from ..geometry.problem import Problem
from ..geometry.slack import deficits_of
from ..solver.optimum import Optimum


def change(value: Tensor) -> Tensor:
    """Return zeros that carry the derivatives of `value`."""
    return value - value.detach()


class Model:
    """The E `entries` of the plan at `iterate`, as a function of the weights a and b and of the cost's tensors.

    The methods take the changes `df` (B, n) and `dg` (B, m) of the potentials. Like the result of `change`, these are
    zero in value and only carry derivatives.
    """

    def __init__(
        self, problem: Problem, iterate: Iterate, entries: Entries, a: Tensor, b: Tensor, *cost: Tensor
    ) -> None:
        self.problem, self.iterate, self.entries, self.a, self.b = problem, iterate, entries, a, b
        self.item = entries.item
        self.row, self.column = (entries.item * a.shape[1] + entries.row, entries.item * b.shape[1] + entries.column)
        count = len(entries.t)
        size = count * BYTES_PER_ENTRY + problem.cost.listing_bytes(count)
        remedy = "Its derivatives need that much. Use gradient='envelope', a smaller epsilon, or divergence='chi2'."
        refuse_beyond_memory(count, size, a.device, remedy)
        self.costs = problem.cost.with_tensors(*cost).at(*entries[:3])

    @classmethod
    def of(cls, optimum: Optimum, a: Tensor, b: Tensor, *cost: Tensor) -> "Model":
        """Return the model of a solution, given the differentiable inputs that it was solved for."""
        if optimum.problem.balanced:  # a change of total mass on one side would have no solution
            a, b = a / a.sum(1, True), b / b.sum(1, True)
        return cls(optimum.problem, optimum.iterate, optimum.entries, a, b, *cost)

    @cached_property
    def weights(self) -> Tensor:
        """The products a_i b_j, (E,)."""
        return picked(self.a, self.row) * picked(self.b, self.column)

    def exponents(self, df: Tensor, dg: Tensor) -> Tensor:
        """Return t_ij + (df_i + dg_j - dC_ij) / ε, (E,)."""
        moved = picked(df, self.row) + picked(dg, self.column) - change(self.costs)
        return self.entries.t + moved / picked(self.iterate.epsilon, self.item)

    def plan(self, df: Tensor, dg: Tensor) -> Tensor:
        """Return the masses π_ij = a_i b_j φ*'(t_ij) at the changed potentials, (E,)."""
        return self.weights * self.problem.divergence.density(self.exponents(df, dg))

    def residuals(self, df: Tensor, dg: Tensor) -> tuple[Tensor, Tensor]:
        """Return the change in each row's (B, n) and each column's (B, m) target mass less its marginal."""
        plan, rows, columns = self.plan(df, dg), self.problem.rows, self.problem.columns
        targets = self.b * columns.penalty.target(self.iterate.g + dg) - self._spare
        return (
            change(self.a * rows.penalty.target(self.iterate.f + df) - scatter(plan, self.row, df)),
            change(targets - scatter(plan, self.column, dg)),
        )

    @cached_property
    def _spare(self) -> Tensor | float:
        """The weight that a partial plan leaves unused, in equal parts on its capped columns, (B, m)."""
        if (capped := deficits_of(self.problem, self.iterate).capped) is None:
            return 0.0
        return capped * (self.b.sum(1, True) - self.problem.unit_mass) / capped.sum(1, True).clamp_min(1)

    def shifts(self, optimum: Optimum, order: int) -> tuple[Tensor, Tensor]:
        """Return the changes df and dg that keep the potentials optimal, with the right derivatives up to `order`.

        Each Newton step on the `residuals`, with the Hessian held at the solution, makes one more order right.
        """
        df, dg = torch.zeros_like(self.iterate.f), torch.zeros_like(self.iterate.g)
        for _ in range(order):
            u, v = linear(optimum.solve_newton_system, optimum.solve_newton_system, *self.residuals(df, dg))
            df, dg = df + self.iterate.epsilon * u, dg + self.iterate.epsilon * v
        return df, dg

    def row_shift(self, dg: Tensor, order: int) -> Tensor:
        """Return the change df that keeps f the c-transform of g, with the right derivatives up to `order`."""
        problem, iterate, penalty = self.problem, self.iterate, self.problem.rows.penalty
        pivot = problem.a * (iterate.row_slope / iterate.epsilon + penalty.log_rate(penalty.target(iterate.f)))
        df = torch.zeros_like(iterate.f)
        for _ in range(order):
            df = df + self.residuals(df, dg)[0] / pivot.where(pivot > 0, 1) * (iterate.f < problem.ceiling)
        return df

    def per_item(self, values: Tensor) -> Tensor:
        """Sum the entries' values (E,) over each item, to give (B,)."""
        return scatter(values, self.item, self.iterate.epsilon[:, 0])

    def dual(self, df: Tensor, dg: Tensor) -> Tensor:
        """Return the dual objective Σ_i a_i dual(f_i) + Σ_j b_j dual(g_j) - ε Σ_ij a_i b_j φ*(t_ij), (B,).

        The pairs that are not among the entries have no mass, so their φ* is -φ(0).
        """
        problem, phi, t = self.problem, self.problem.divergence, self.exponents(df, dg)
        conjugates = self.per_item(self.weights * (phi.conjugate(t, phi.density(t)) + problem.phi_at_zero))
        conjugates = conjugates - problem.phi_at_zero * self.a.sum(1) * self.b.sum(1)
        rows = (self.a * problem.rows.penalty.dual(self.iterate.f + df)).sum(1)
        columns = ((self.b - self._spare) * problem.columns.penalty.dual(self.iterate.g + dg)).sum(1)
        return rows + columns - self.iterate.epsilon[:, 0] * conjugates
