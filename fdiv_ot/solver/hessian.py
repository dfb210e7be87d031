"""The Newton system, which also serves every derivative of the solution.

With w_ij = a_i b_j φ*''_ij, changes εu in f and εv in g move the marginals by

    rows_i = Σ_j w_ij (u_i + v_j),    columns_j = Σ_i w_ij (u_i + v_j),

plus a diagonal term on a soft side. u is eliminated, and v found by conjugate gradients.
"""

import torch
from torch import Tensor

from ..backends import Backend
from ..core.newton import LEAST_DAMPING
from ..core.residuals import SLOPE_ROUNDING
from ..geometry.problem import Iterate
from .conjugate_gradients import conjugate_gradients
from .graph import Graph
from .residuals import target


class Hessian:
    """The system at `iterate`, with b · `damping` added to the columns' diagonal.

    It is preconditioned by that diagonal. Given the columns' `urge`, it is that of a careful step instead.
    """

    def __init__(self, backend: Backend, iterate: Iterate, damping: Tensor, urge: Tensor | None = None) -> None:
        self.backend, self.iterate, problem = backend, iterate, backend.problem
        self.a, self.b, self.ranks = problem.a, problem.b, problem.ranks
        self._zeros, self.products = torch.zeros_like(self.a), torch.zeros_like(iterate.epsilon)
        row_ground, ground = self._zeros, damping + LEAST_DAMPING * iterate.column_slope
        if not problem.balanced:
            row_ground = iterate.epsilon / problem.rho[0] * target(iterate.f, problem.rho[0])
            ground = ground + iterate.epsilon / problem.rho[1] * target(iterate.g, problem.rho[1])
        rows, columns = iterate.row_slope + row_ground, iterate.column_slope + ground
        self.graph = None if urge is None else Graph(backend, iterate, urge, self.a * row_ground, self.b * ground)
        if self.graph is not None:
            rows, columns = rows + self.graph.to_rows(self.b), columns + self.ranks.sum(self.graph.to_columns(self.a))
        self.row_pivot, self.diagonal = rows, self.b * columns
        self.scale = (self.a / rows).where(rows > 0, 0)

    def solve_columns(self, right: Tensor, accuracy: Tensor, most_steps: int, active: Tensor) -> tuple[Tensor, Tensor]:
        """The v that moves the columns by `right` and leaves the rows. Also, which items were solved."""
        if self.graph is not None:
            return conjugate_gradients(self._product, self.graph.solve, right, accuracy, most_steps, active, self.ranks)
        reduced = torch.addcmul(self.diagonal, self.b.square(), self.iterate.column_echo, value=SLOPE_ROUNDING - 1)
        inverse = reduced.reciprocal().where(reduced > 0, 0)
        system = self.scale, self.diagonal, inverse, right
        return self.backend.fused_solve(self.iterate, system, accuracy, most_steps, active) or conjugate_gradients(
            self._product, inverse.mul, right, accuracy, most_steps, active, self.ranks
        )

    def follow(self, v: Tensor, active: Tensor) -> Tensor:
        """The u that leaves the rows as they are when the columns take v."""
        there, _ = self._round_trip(v, self._zeros, active)
        return (-there / self.row_pivot).where(self.row_pivot > 0, 0)

    def spill(self, u: Tensor, active: Tensor) -> Tensor:
        """How far u alone moves the columns."""
        return self._round_trip(torch.zeros_like(self.b), u * self.row_pivot, active)[1]

    def _product(self, v: Tensor, active: Tensor) -> Tensor:
        self.products = self.products + active[:, None]
        return self.diagonal * v - self._round_trip(v, self._zeros, active)[1]

    def _round_trip(self, v: Tensor, offset: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
        weighted = self.b * v
        if self.graph is not None:
            offset = offset + self.graph.to_rows(weighted)
        there, back = self.backend.round_trip(self.iterate, weighted, offset, self.scale, active)
        there = there + offset
        if self.graph is not None:
            back = back + self.graph.to_columns(there * self.scale)
        return there, self.b * self.ranks.sum(back)
