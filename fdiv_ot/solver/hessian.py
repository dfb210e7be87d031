"""The Newton system, which also serves every derivative of the solution.

With w_ij = a_i b_j φ*''_ij, changes εu in f and εv in g move the marginals by

    rows_i = Σ_j w_ij (u_i + v_j),    columns_j = Σ_i w_ij (u_i + v_j),

plus a diagonal term on a soft side. u is eliminated, and v found by conjugate gradients.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..backends import Backend
from ..backends.rules import LEAST_DIAGONAL
from ..problem import Iterate, scatter
from .linear import conjugate_gradients
from .measures import target

# A relative floor that keeps rounding from making the matrix singular.
LEAST_DAMPING = 1e-14


class Edges(NamedTuple):
    """The heaviest pairs, each (E,). Rows and columns are numbered through the whole batch."""

    row: Tensor
    column: Tensor
    slope: Tensor  # to be used in place of φ*''
    change: Tensor  # slope - φ*''


class Hessian:
    """The system at `iterate`, with b · `damping` added to the columns' diagonal.

    Given `edges`, it takes their slopes and is preconditioned by their rough factor, else by its diagonal.
    """

    def __init__(self, backend: Backend, iterate: Iterate, damping: Tensor, edges: Edges | None = None) -> None:
        self.backend, self.iterate, self.edges = backend, iterate, edges
        problem = backend.problem
        self.a, self.b, self.ranks = problem.a, problem.b, problem.ranks
        rows, columns = iterate.row_slope, iterate.column_slope
        if not problem.balanced:
            rows = rows + iterate.epsilon / problem.rho[0] * target(iterate.f, problem.rho[0])
            columns = columns + iterate.epsilon / problem.rho[1] * target(iterate.g, problem.rho[1])
        if edges is not None:
            rows = rows + scatter(edges.change * self.b.take(edges.column), edges.row, rows)
            changes = scatter(edges.change * self.a.take(edges.row), edges.column, columns)
            columns = columns + self.ranks.sum(changes)
        self.row_pivot = rows
        self.scale = (self.a / rows).where(rows > 0, 0)
        self.diagonal = self.b * torch.add(damping, columns, alpha=1 + LEAST_DAMPING)
        self._zeros = torch.zeros_like(rows)

    def solve_columns(self, right: Tensor, accuracy: Tensor, most_steps: int, active: Tensor) -> tuple[Tensor, Tensor]:
        """The v that moves the columns by `right` and leaves the rows. Also, which items were solved."""
        if self.edges is not None:
            return conjugate_gradients(self._product, self._through_factor, right, accuracy, most_steps, active)
        reduced = torch.addcmul(self.diagonal, self.b.square(), self.iterate.column_echo, value=LEAST_DIAGONAL - 1)
        inverse = reduced.reciprocal().where(reduced > 0, 0)
        system = self.scale, self.diagonal, inverse, right
        return self.backend.fused_solve(self.iterate, system, accuracy, most_steps, active) or conjugate_gradients(
            self._product, inverse.mul, right, accuracy, most_steps, active
        )

    def follow(self, v: Tensor, active: Tensor) -> Tensor:
        """The u that leaves the rows as they are when the columns take v."""
        there, _ = self._round_trip(v, self._zeros, active)
        return (-there / self.row_pivot).where(self.row_pivot > 0, 0)

    def spill(self, u: Tensor, active: Tensor) -> Tensor:
        """How far u alone moves the columns."""
        return self._round_trip(torch.zeros_like(self.b), u * self.row_pivot, active)[1]

    def _product(self, v: Tensor, active: Tensor) -> Tensor:
        return self.diagonal * v - self._round_trip(v, self._zeros, active)[1]

    def _round_trip(self, v: Tensor, offset: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
        weighted, edges = self.b * v, self.edges
        if edges is not None:
            offset = offset + scatter(edges.change * weighted.take(edges.column), edges.row, offset)
        there, back = self.backend.round_trip(self.iterate, weighted, offset, self.scale, active)
        there = there + offset
        if edges is not None:
            back = back + scatter(edges.change * (there * self.scale).take(edges.row), edges.column, back)
        return there, self.b * self.ranks.sum(back)

    @cached_property
    def _through_factor(self) -> Callable[[Tensor], Tensor]:
        """Solves, roughly, the system in which all but the edges only add to the diagonal."""
        from ..backends.numba.elimination import Factor

        assert self.edges is not None
        row, column, slope, _ = self.edges
        own, m = self.a.shape[1], self.b.shape[1]
        first, n = self.ranks.span(own)
        nodes = row // own * (n + m)  # an item's nodes are the rows of all ranks, and then its columns
        ends = torch.stack([nodes + first + row % own, nodes + n + column % m], 1)
        weights = self.a.take(row) * self.b.take(column) * slope
        ends, weights = (self.ranks.gather(part[None])[0] for part in (ends, weights))
        diagonal = torch.cat([self.ranks.gather(self.a * self.row_pivot), self.diagonal], 1)
        ground = diagonal - scatter(weights.repeat_interleave(2), ends.flatten(), diagonal)
        factor = Factor(ends, weights, ground.clamp_min(LEAST_DAMPING * diagonal))
        return lambda residual: factor.solve(pad(residual, (n, 0)))[:, n:]
