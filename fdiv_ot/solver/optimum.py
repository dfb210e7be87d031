"""A solved `Problem`, and what can be computed from it afterwards."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..backends import Backend
from ..backends.entries import all_entries
from ..core import tuning
from ..core.errors import REMEDY_FACTOR, warn
from ..core.records import Entries, Iterate
from ..core.residuals import Residuals
from ..core.stopping import StopCriteria
from ..geometry.problem import Problem
from ..geometry.scales import Scales
from ..geometry.slack import gauge_of
from .newton_system import NewtonSystem
from .residuals import best_shift, bound_at_zero, residuals_of

# After the rows are eliminated, this share of a right-hand side may be nothing but rounding.
ELIMINATION_ROUNDING = 1e-14


def derivative_tol(tol: float) -> float:
    """Return the relative tolerance of a derivative's linear solve."""
    low, high = tuning.DERIVATIVE_TOL_LIMITS
    return min(max(tuning.DERIVATIVE_TOL_SHARE * tol, low), high)


def warn_inexact_derivative(epsilon: Tensor) -> None:
    """Warn that a derivative's linear solve fell short, and name the largest of the `epsilon` as the remedy."""
    fault = "The linear solve for a derivative did not converge, so it is inexact."
    warn(f"{fault} A more blurred plan makes it easier. Pass epsilon={float(epsilon.max()):.2g}, or try less first.")


@dataclass(frozen=True, kw_only=True)
class Optimum:
    """The last iterate of a solve, converged or not, detached and in the solver's order."""

    backend: Backend
    iterate: Iterate
    residuals: Residuals
    scales: Scales
    criteria: StopCriteria
    converged: Tensor  # (B,)
    all_converged: bool
    # These are what `Solution.stats` reports.
    iterations: Tensor  # (B, 1)
    work: Tensor  # (B, 2)
    levels: int
    start: str

    @property
    def problem(self) -> Problem:
        return self.backend.problem

    @property
    def cost(self) -> Tensor:
        """<C, π>, (B,)."""
        return self.residuals.cost[:, 0]

    def cost_gradients(self, count: int) -> tuple[Tensor, ...]:
        """Return the gradients of <C, π> in at least `count` of `Cost.tensors`. They are kept unless they are large."""
        if self.problem.cost.is_stored:
            gradients = self.backend.cost_gradients(self.iterate)
            self.backend.release()
            return gradients
        if len(self._kept_gradients) < count:
            self._kept_gradients[:] = self.backend.cost_gradients(self.iterate, count)
        return tuple(self._kept_gradients)

    @cached_property
    def _kept_gradients(self) -> list[Tensor]:
        return []

    @cached_property
    def columns(self) -> Iterate:
        """The c-transform of f, as an iterate of the transposed problem. It covers the columns without weight too."""
        backend = self.backend.on(self.problem.transposed())
        return backend.transform_once(self.problem.rows.whole(self.iterate.f) + self.gauge, self.iterate.epsilon)

    @property
    def gauge(self) -> Tensor | float:
        """The constant (B, 1) by which g exceeds the potential of the `columns`."""
        return gauge_of(self.problem, self.iterate.g)

    def massless_shift(self) -> Tensor:
        """Return the change (B, m) that takes g to the c-transform of f on the columns that carry no mass."""
        problem, iterate = self.problem, self.iterate
        wanted = problem.columns.penalty.target(iterate.g).maximum(iterate.column_mass)
        massless = problem.agreed((problem.b == 0) | (wanted < tuning.MASSLESS_SHARE * problem.tol))
        if not massless.any():
            return torch.zeros_like(iterate.g)
        return (self.columns.f + self.gauge - iterate.g).where(massless, 0)

    @property
    def lower_bound(self) -> Tensor:
        """A lower bound on exact transport, (B, 1): the best of its dual at g and at zero, which suits near copies.

        The dual lowers each row's potential to suit its best column. A soft row pays for that exponentially, and a
        nearly weightless one has far to go. So with soft rows, the bound of the transposed problem is tried too.
        """
        problem = self.problem
        bound = self.residuals.lower_bound.fmax(bound_at_zero(self.backend, self.iterate.epsilon))
        if not problem.rows.penalty.is_hard:
            bound = bound.fmax(residuals_of(problem.transposed(), self.columns).lower_bound)
        if problem.mass is not None:
            bound = bound.fmax(best_shift(problem, self.iterate)[1])
        return bound.clamp_min(problem.cost.least)

    @cached_property
    def entries(self) -> Entries:
        return all_entries(self.backend, self.iterate)

    def solve_newton_system(self, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Return the u (B, n) and v (B, m) for which f + εu and g + εv move the marginals by `rows` and `columns`."""
        size = rows.abs().sum(1, True) + columns.abs().sum(1, True)
        unsolved = size[:, 0] != 0
        if not unsolved.any():
            return torch.zeros_like(rows), torch.zeros_like(columns)
        backend, iterate, everyone = self.backend, self.iterate, torch.ones_like(unsolved)
        if not backend.is_cached(iterate):
            iterate = backend.transform(iterate.g, iterate.epsilon, iterate)
        damping = tuning.DERIVATIVE_DAMPING * iterate.epsilon / self.criteria.spread
        system = NewtonSystem(backend, iterate, damping)
        u_alone = (rows / (self.problem.a * system.row_pivot)).where(system.row_scale > 0, 0)
        right = columns - system.column_change(u_alone, everyone)
        attainable = (ELIMINATION_ROUNDING * size / right.abs().sum(1, True)).nan_to_num(1, 1)
        rtol = attainable.clamp(derivative_tol(self.problem.tol), 1)

        # Jacobi's preconditioner comes first, except under a pole, where the slopes span too many orders of magnitude.
        v = torch.zeros_like(columns)
        if not self.problem.divergence.has_pole:
            v, solved = system.solve(right, rtol, tuning.DERIVATIVE_CG_ITERATIONS, unsolved)
            unsolved = ~solved
        if unsolved.any():  # links without demand leave the system as it is, and give it their preconditioner
            linked = NewtonSystem(backend, iterate, damping, demand=torch.zeros_like(columns))
            again, solved = linked.solve(right, rtol, tuning.DERIVATIVE_CG_ITERATIONS, unsolved)
            v = again.where(unsolved[:, None], v)
            if not (solved | ~size[:, 0].isfinite()).all():
                warn_inexact_derivative(torch.maximum(REMEDY_FACTOR * iterate.epsilon, self.criteria.spread))
        return u_alone + system.row_response(v, everyone), v
