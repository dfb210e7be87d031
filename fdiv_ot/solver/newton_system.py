"""The Newton system of the dual, which gives the solver's steps and also every derivative of the solution.

With w_ij = a_i b_j φ*''(t_ij), changes of εu in f and εv in g move the marginals by

    rows_i = Σ_j w_ij (u_i + v_j),    columns_j = Σ_i w_ij (u_i + v_j),

plus a diagonal term on a soft side. Eliminating u leaves the Schur complement, which is minus ε times the Hessian of
the semi-dual. Conjugate gradients solve with it, and it is never formed.
"""

from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor

from ..backends import Backend
from ..core.partial import GROUNDED
from ..core.records import Iterate, LinearSystem
from ..core.residuals import SLOPE_ROUNDING
from ..core.tuning import DIAGONAL_SHIFT
from ..geometry.slack import deficits_of
from .conjugate_gradients import conjugate_gradients
from .graph import LinkGraph


class NewtonSystem:
    """The system at `iterate`, with b · `damping` added to the columns' diagonal, and a Jacobi preconditioner.

    Given the columns' `demand` (B, m), it is the system of a secant step instead, as `core.links` describes it.

    Attributes:
        capped: The capped columns (B, m) of a partial problem, on which every solution is constant.
        row_pivot: The rows' diagonal over a, (B, n). It is 0 for a capped row, whose potential does not move.
        row_scale: a / row_pivot, or 0 for a row without a pivot.
        diagonal: The columns' diagonal before u is eliminated, (B, m).
        cg_iterations: The matrix-vector products so far, (B, 1), except those of `Backend.fused_cg`.
    """

    def __init__(self, backend: Backend, iterate: Iterate, damping: Tensor, demand: Tensor | None = None) -> None:
        self.backend, self.iterate, self.problem = backend, iterate, backend.problem
        rows, columns, a, b = self.problem.rows, self.problem.columns, self.problem.a, self.problem.b
        self._zeros, self.cg_iterations = torch.zeros_like(a), torch.zeros_like(iterate.epsilon)
        row_shift, shift = self._zeros, damping + DIAGONAL_SHIFT * iterate.column_slope
        if self.problem.is_soft:
            row_shift = rows.penalty.curvature(rows.penalty.target(iterate.f), iterate.epsilon)
            shift = shift + columns.penalty.curvature(columns.penalty.target(iterate.g), iterate.epsilon)
        row_pivot, column_pivot = iterate.row_slope + row_shift, iterate.column_slope + shift
        self.capped = None if self.problem.mass is None else deficits_of(self.problem, iterate).capped
        shifts = a * row_shift, b * shift
        if self.capped is not None:
            shifts = shifts[0].masked_fill(iterate.f >= 0, GROUNDED), shifts[1].masked_fill(self.capped, GROUNDED)
        self.graph = None if demand is None else LinkGraph(backend, iterate, demand, *shifts)
        if self.graph is not None:
            row_pivot = row_pivot + self.graph.to_rows(b)
            column_pivot = column_pivot + rows.total(self.graph.to_columns(a))
        row_pivot = row_pivot.where(iterate.f < self.problem.ceiling, 0)
        self.row_pivot, self.diagonal = row_pivot, b * column_pivot
        self.row_scale = (a / row_pivot).where(row_pivot > 0, 0)

    def solve(self, right: Tensor, rtol: Tensor, max_iterations: int, active: Tensor) -> tuple[Tensor, Tensor]:
        """Return the v (B, m) that moves the columns by `right` while u holds the rows, and which items met `rtol`."""
        precondition: Callable[[Tensor], Tensor]
        if self.graph is not None:
            precondition = self.graph.precondition
        else:
            inverse = self._reduced.reciprocal().where(self._reduced > 0, 0)
            system = LinearSystem(row_scale=self.row_scale, diagonal=self.diagonal, preconditioner=inverse, right=right)
            fused = self.capped is None and self.backend.fused_cg(self.iterate, system, rtol, max_iterations, active)
            if fused:
                return fused
            precondition = inverse.mul
        if self.capped is not None:
            precondition, right = partial(self._with_one_price, precondition), self._pooled(right)
        return conjugate_gradients(self._matvec, precondition, right, rtol, max_iterations, active, self.problem.agreed)

    @cached_property
    def _reduced(self) -> Tensor:
        """The diagonal of the Schur complement, (B, m)."""
        return torch.addcmul(
            self.diagonal, self.problem.b.square(), self.iterate.column_schur, value=SLOPE_ROUNDING - 1
        )

    def _pooled(self, residual: Tensor) -> Tensor:
        """Spread the capped columns' residuals over them by weight. Only their sum counts, since they move together."""
        if self.capped is None:
            return residual
        return (self.problem.b * self._capped_ratio(residual, self.problem.b)).where(self.capped, residual)

    def _with_one_price(self, precondition: Callable[[Tensor], Tensor], residual: Tensor) -> Tensor:
        """Precondition a residual, with the capped columns as one unknown."""
        assert self.capped is not None
        return self._capped_ratio(residual, self._reduced).where(self.capped, precondition(residual))

    def _capped_ratio(self, above: Tensor, below: Tensor) -> Tensor:
        assert self.capped is not None
        return (above * self.capped).sum(1, True) / (below * self.capped).sum(1, True)

    def row_response(self, v: Tensor, active: Tensor) -> Tensor:
        """Return the u (B, n) that leaves the rows' marginal as it is when g changes by εv."""
        to_rows, _ = self._products(v, self._zeros, active)
        return (-to_rows / self.row_pivot).where(self.row_pivot > 0, 0)

    def column_change(self, u: Tensor, active: Tensor) -> Tensor:
        """Return how far the columns' marginal moves, (B, m), when f alone changes by εu."""
        return self._products(torch.zeros_like(self.problem.b), u * self.row_pivot, active)[1]

    def _matvec(self, v: Tensor, active: Tensor) -> Tensor:
        self.cg_iterations = self.cg_iterations + active[:, None]
        return self._pooled(self.diagonal * v - self._products(v, self._zeros, active)[1])

    def _products(self, v: Tensor, offset: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
        """Return s = W (b v) + offset and b Wᵀ (row_scale · s), where W holds the slopes and what the links add."""
        weighted = self.problem.b * v
        if self.graph is not None:
            offset = offset + self.graph.to_rows(weighted)
        to_rows, to_columns = self.backend.schur_matvec(self.iterate, weighted, offset, self.row_scale, active)
        to_rows = to_rows + offset
        if self.graph is not None:
            to_columns = to_columns + self.graph.to_columns(to_rows * self.row_scale)
        return to_rows, self.problem.b * self.problem.rows.total(to_columns)
