"""Solve a batch and join the result to autograd: the one way from inputs to values."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .autograd.envelope import Objective
from .autograd.functions import opaque
from .autograd.implicit import Implicit
from .autograd.model import Model, change
from .backends import choose_backend
from .backends.merged import merged
from .backends.sharded import across_ranks
from .batch import Batch
from .checks import describe_item, refuse
from .costs import Points
from .problem import Problem
from .settings import Settings
from .solver.aims import Request
from .solver.diagnosis import explanation, infeasible
from .solver.driver import optimise
from .solver.optimum import Optimum, warn
from .solver.warm import Restart, Start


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

    def plan_values(self) -> Tensor:
        """The masses of `optimum.entries`."""
        optimum, entries = self.optimum, opaque(lambda: self.optimum.entries)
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
    on_points, orders = isinstance(batch.cost, Points), (batch.x.order, batch.y.order)
    # Taken now, the points' gradient is a few numbers per point, and backward touches no pair at all.
    eager = on_points and settings.gradient == "envelope" and any(side.requires_grad for side in batch.cost.tensors)
    linear_solve_follows = settings.gradient == "implicit" and any(part.requires_grad for part in batch.cost.tensors)
    if epsilon is None and settings.epsilon is not None:
        epsilon = batch.x.weights.new_full((batch.cost.shape[0], 1), float(settings.epsilon))

    def run(epsilon: Tensor | None, *tensors: Tensor) -> tuple[Optimum, Start]:
        problem = problem_of(batch, settings, *tensors)
        backend = merged(across_ranks(choose_backend(settings.backend, problem)))
        restart = Restart(start, problem, orders)
        request = Request(epsilon, settings.method, settings.max_iter, eager, settings.accuracy)
        optimum = optimise(request, backend, restart.guess(backend))
        if eager:
            _ = optimum.cost_gradients
        if not linear_solve_follows:
            backend.release()
        return optimum, restart.following(optimum.iterate)

    optimum, following = opaque(run, epsilon, batch.x.weights, batch.y.weights, *batch.cost.tensors)
    if not optimum.converged.all():
        _report(optimum, batch, settings)
    return Transport(batch, settings, optimum, following)


def _report(optimum: Optimum, batch: Batch, settings: Settings) -> None:
    refuse(
        infeasible(optimum),
        batch.shape,
        "The cost matrix is infeasible: its forbidden pairs leave no coupling with these marginals",
        "Allow more pairs, change the weights, or set unbalanced.",
    )
    errors = optimum.found.error[:, 0]
    worst = int(errors.masked_fill(optimum.converged, -1).argmax())
    where = describe_item(torch.arange(len(errors), device=errors.device) == worst, batch.shape)
    count = f" for {int((~optimum.converged).sum())} of {len(errors)} items; the worst is" if where else ""
    reason = explanation(optimum, worst, settings.method, settings.max_iter)
    warn(f"The solver did not converge{count}{where}: {reason}")
