"""A solved batch, and what can be computed from it afterwards."""

import inspect
import math
import os
import traceback
import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import torch
from torch import Tensor

from ..backends import Backend
from ..core.control import Aim
from ..core.residuals import Findings
from ..geometry.costs import Points
from ..geometry.problem import Entries, Iterate, Problem
from .hessian import Hessian
from .residuals import lower_bound, measure

# Derivatives solve the Newton system to this share of `tol`, within these bounds.
RESPONSE_SHARE = 0.1
RESPONSE_BOUNDS = 1e-11, 1e-4
# A support in several pieces leaves a constant free in each. This damping, relative to the cost, picks one.
RESPONSE_DAMPING = 1e-9
RESPONSE_PRODUCTS = 400
INEXACT_DERIVATIVE = "The linear solve for a derivative did not converge, so it is inexact. Raise epsilon."


class ConvergenceWarning(UserWarning):
    """The solver stopped short of `tol`. The result is its last iterate, and the message gives a remedy."""


def warn(message: str) -> None:
    """Issue a `ConvergenceWarning` at the line that called into the package."""
    inside = tuple(str(Path(file).parents[depth]) + os.sep for file, depth in ((__file__, 1), (torch.__file__, 0)))
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe()))
    level = next((level for level, file in enumerate(files, 1) if not file.startswith(inside)), 2)
    warnings.warn(message, ConvergenceWarning, stacklevel=level)


def response_share(tol: float) -> float:
    return min(max(RESPONSE_SHARE * tol, RESPONSE_BOUNDS[0]), RESPONSE_BOUNDS[1])


@dataclass(frozen=True)
class Optimum:
    backend: Backend
    iterate: Iterate
    found: Findings
    aim: Aim
    converged: Tensor  # (B,)
    iterations: Tensor  # (B, 1)
    work: Tensor  # (B, 2): passes over the pairs and Hessian products, those on a coarser level at a quarter

    @property
    def problem(self) -> Problem:
        return self.backend.problem

    @property
    def cost(self) -> Tensor:
        return self.found.cost[:, 0]

    @cached_property
    def all_converged(self) -> bool:
        return bool(self.converged.all())

    def cost_gradients(self, count: int) -> tuple[Tensor, ...]:
        """At least the first `count`. Those of points are kept; that of a matrix is as large as it, so it is not."""
        if not isinstance(self.problem.cost, Points):
            gradients = self.backend.cost_gradients(self.iterate)
            self.backend.release()
            return gradients
        if len(self._point_gradients) < count:
            self._point_gradients[:] = self.backend.cost_gradients(self.iterate, count)
        return tuple(self._point_gradients)

    @cached_property
    def _point_gradients(self) -> list[Tensor]:
        return []

    @cached_property
    def columns(self) -> Iterate:
        """The transform of f, with columns as its rows. It also covers those without weight."""
        backend = self.backend.on(self.problem.transposed())
        return backend.transform_once(self.problem.ranks.gather(self.iterate.f), self.iterate.epsilon)

    @property
    def lower_bound(self) -> Tensor:
        """On exact transport, (B, 1).

        The bound lowers each row's potential to suit its best column. A soft row pays for that exponentially, and
        a nearly weightless one has far to go. So then the columns' way round is tried too.
        """
        bound = lower_bound(self.problem, self.iterate, self.found)
        if self.problem.rho[0] == math.inf:
            return bound
        turned = self.problem.transposed()
        return bound.fmax(lower_bound(turned, self.columns, measure(turned, self.columns)))

    @cached_property
    def entries(self) -> Entries:
        return self.backend.all_entries(self.iterate)

    def respond(self, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Solve the Newton system: the (u, v) that move the marginals by `rows` and `columns`."""
        size = rows.abs().sum(1, True) + columns.abs().sum(1, True)
        unsolved = size[:, 0] != 0
        if not unsolved.any():
            return torch.zeros_like(rows), torch.zeros_like(columns)
        iterate, everyone = self.backend.resumed(self.iterate), torch.ones_like(unsolved)
        damping = RESPONSE_DAMPING * iterate.epsilon / self.aim.spread
        hessian = Hessian(self.backend, iterate, damping)
        alone = (rows / (self.problem.a * hessian.row_pivot)).where(hessian.scale > 0, 0)
        right = columns - hessian.spill(alone, everyone)
        share = response_share(self.problem.tol)
        # What is left of the right-hand side may be nothing but rounding.
        accuracy = (1e-14 * size / right.abs().sum(1, True)).nan_to_num(1, 1).clamp(share, 1)
        v = torch.zeros_like(columns)
        if not self.problem.divergence.has_pole:
            v, solved = hessian.solve_columns(right, accuracy, RESPONSE_PRODUCTS, unsolved)
            unsolved = ~solved
        if unsolved.any():
            sharp = Hessian(self.backend, iterate, damping, torch.zeros_like(columns))
            again, solved = sharp.solve_columns(right, accuracy, RESPONSE_PRODUCTS, unsolved)
            v = again.where(unsolved[:, None], v)
            if not (solved | ~size[:, 0].isfinite()).all():
                warn(INEXACT_DERIVATIVE)
        return alone + hessian.follow(v, everyone), v
