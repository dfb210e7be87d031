"""Solve a batch and join the result to autograd: the one way from inputs to values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..autograd.envelope import Objective
from ..autograd.implicit import Implicit
from ..autograd.model import Model, change
from ..backends import Backend
from ..backends.duplicates import merged
from ..backends.sharded import across_ranks
from ..core import progress
from ..core.autodiff import opaque
from ..geometry.costs import Points
from ..geometry.problem import Entries, Problem
from ..solver.criteria import Request
from ..solver.diagnosis import explanation, infeasible
from ..solver.driver import optimise, revisit
from ..solver.optimum import Optimum, warn
from ..solver.warm import Guess, Restart, Start
from .batch import Batch, Frame
from .checks import describe_item, refuse
from .settings import Settings


class Complaint(NamedTuple):
    """Of so many `items` that did not converge, about the worst."""

    error: float
    item: int
    reason: str
    items: int


@dataclass(frozen=True)
class Transport:
    """A solved batch. Its values are flat, float64, in the solver's order, and differentiable."""

    batch: Batch
    settings: Settings
    optimum: Optimum
    start: Start  # for a later solve

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        return self.batch.x.weights, self.batch.y.weights, *self.batch.cost.tensors

    @property
    def is_implicit(self) -> bool:
        return self.settings.gradient == "implicit"

    @cached_property
    def objective(self) -> Tensor:
        return Objective(self.optimum, self._zeros)(*self.inputs)[0]

    @property
    def cost(self) -> Tensor:
        return self._implicit[0] if self.is_implicit else self.optimum.cost + change(self.objective)

    @property
    def potentials(self) -> tuple[Tensor, ...]:
        return self._implicit[1:] if self.is_implicit else (self.optimum.iterate.f, self.optimum.iterate.g)

    @property
    def entries(self) -> Entries:
        return opaque(lambda: self.optimum.entries)

    def complaint(self, first: int = 0) -> Complaint | None:
        """Items are numbered from `first`."""
        optimum = self.optimum
        if optimum.all_converged:
            return None
        errors = optimum.found.error[:, 0].masked_fill(optimum.converged, -1)
        worst = int(errors.argmax())
        reason = explanation(optimum, worst, self.settings.method, self.settings.max_iter)
        return Complaint(float(errors[worst]), first + worst, reason, int((~optimum.converged).sum()))

    def plan_values(self) -> Tensor:
        """The masses of `optimum.entries`."""
        optimum, entries = self.optimum, self.entries
        if self.is_implicit:
            return Model.of(optimum, *self.inputs).plan(*map(change, self.potentials))
        weights = optimum.problem.a[entries.item, entries.row] * optimum.problem.b[entries.item, entries.column]
        return weights * optimum.problem.divergence.density(entries.t)

    def dense_plan(self) -> Tensor:
        values = self.plan_values()
        return values.new_zeros(self.batch.cost.shape).index_put(self.optimum.entries[:3], values)

    @cached_property
    def _implicit(self) -> tuple[Tensor, ...]:
        return Implicit(self.optimum, self._zeros)(*self.inputs)

    @property
    def _zeros(self) -> bool:
        return any(side.weights.requires_grad and side.has_real_zeros() for side in (self.batch.x, self.batch.y))


def problem_of(batch: Batch, settings: Settings, a: Tensor, b: Tensor, *cost: Tensor) -> Problem:
    """The batch as the solver takes it, from plain copies of its tensors."""
    tol = float(settings.tol)
    return Problem(batch.cost.with_tensors(*cost), a, b, settings.phi, tol, settings.rho, settings.ranks)


def transport(batch: Batch, settings: Settings, start: Start | None = None, epsilon: Tensor | None = None) -> Transport:
    """Solve, and warn of items that fall short. `epsilon` (B, 1) overrides the settings."""
    result = solved(batch, settings, start, epsilon)
    if complaint := result.complaint():
        fault = "The cost matrix is infeasible: its forbidden pairs leave no coupling with these marginals"
        refuse(
            infeasible(result.optimum), batch.shape, fault, "Allow more pairs, change the weights, or set unbalanced."
        )
        complain([complaint], batch)
    return result


def solved(batch: Batch, settings: Settings, start: Start | None = None, epsilon: Tensor | None = None) -> Transport:
    """The same without a word."""
    if epsilon is None and settings.epsilon is not None:
        epsilon = batch.x.weights.new_full((batch.cost.shape[0], 1), float(settings.epsilon))
    with progress.showing(settings.progress):
        return _joined(
            batch,
            settings,
            start,
            epsilon,
            lambda request, backend, restart: optimise(request, backend, restart.guess(backend)),
        )


def resumed(batch: Batch, settings: Settings, end: Guess) -> Transport:
    """At the g and ε where an earlier solve of this batch ended."""
    return _joined(batch, settings, None, end.epsilon, lambda request, backend, _: revisit(request, backend, end))


def _joined(
    batch: Batch,
    settings: Settings,
    start: Start | None,
    epsilon: Tensor | None,
    find: Callable[[Request, Backend, Restart], Optimum],
) -> Transport:
    on_points, wanted = isinstance(batch.cost, Points), [tensor.requires_grad for tensor in batch.cost.tensors]
    # Taken now, the points' gradient is a few numbers per point, and backward touches no pair at all.
    eager = on_points and settings.gradient == "envelope" and any(wanted)
    linear_solve_follows = settings.gradient == "implicit" and any(wanted)

    def run(epsilon: Tensor | None, *tensors: Tensor) -> tuple[Optimum, Start]:
        problem = problem_of(batch, settings, *tensors)
        backend = merged(across_ranks(settings.backend_on(problem.a.device), problem))
        restart = Restart(start, problem, (batch.x.order, batch.y.order))
        request = Request(epsilon, settings.method, settings.max_iter, eager, settings.accuracy, batch.x is batch.y)
        optimum = find(request, backend, restart)
        if eager:
            optimum.cost_gradients(2 if wanted[1] else 1)
        if not linear_solve_follows:
            backend.release()
        return optimum, restart.following(optimum.iterate)

    return Transport(batch, settings, *opaque(run, epsilon, batch.x.weights, batch.y.weights, *batch.cost.tensors))


def complain(complaints: list[Complaint | None], frame: Frame) -> None:
    """One warning for all parts of a batch."""
    if found := [complaint for complaint in complaints if complaint]:
        worst = max(found)
        where = describe_item(torch.arange(frame.items) == worst.item, frame.shape)
        count = f" for {sum(each.items for each in found)} of {frame.items} items; the worst is" if where else ""
        warn(f"The solver did not converge{count}{where}: {worst.reason}")
