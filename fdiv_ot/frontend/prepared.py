"""A batch that is checked, ordered and set up on its backend once, and can then be solved any number of times.

This is the one way from the user's inputs to the solver. An outer loop whose cost changes makes a new
`PreparedProblem` of `replace(batch, cost=...)`, which still repeats neither the checks nor the ordering.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from torch import Tensor

from ..backends import backend_for
from ..backends.background import without_waiting
from ..core import progress
from ..core.autodiff import opaque
from ..core.errors import refuse, warn
from ..geometry.problem import Problem
from ..solver import driver
from ..solver.criteria import Request
from ..solver.diagnosis import infeasible
from ..solver.epsilon import common_offset
from ..solver.light_plans import tol_for_cheap_plans, tol_for_light_plans, transported_shares, vanished_mass
from ..solver.optimum import Optimum
from ..solver.task import Guess
from ..solver.warm import Restart, WarmStart
from .batch import Batch
from .checks import FORBIDDEN_HINT
from .settings import Settings
from .transport import Transport, warn_unconverged

Result = TypeVar("Result")


def problem_of(batch: Batch, settings: Settings, a: Tensor, b: Tensor, *cost: Tensor) -> Problem:
    """Return the batch as the solver takes it, given detached copies of its weights and of `Cost.tensors`."""
    tol, mass = float(settings.tol), None if settings.mass is None else float(settings.mass)
    own = batch.cost.with_tensors(*cost)
    return Problem(own, a, b, settings.phi, tol, settings.penalties, settings.ranks, mass=mass)


def served(run_on: Callable[[str], Result], batch: Batch, settings: Settings) -> Result:
    """Call `run_on` with the name of the chosen backend, or with "torch" while its kernels for the batch are built."""
    chosen, plain = (partial(run_on, name) for name in (settings.backend, "torch"))
    if kernels := settings.background_kernels(batch.cost):
        return without_waiting(kernels, math.prod(batch.cost.shape), chosen, plain)
    return chosen()


class PreparedProblem:
    """A batch under some settings. The first solve finds its backend, duplicates and scales, and they are kept."""

    def __init__(self, batch: Batch, settings: Settings) -> None:
        self.batch, self.settings = batch, settings
        self._prepared: dict[str, driver.Prepared] = {}  # by the name of the backend

    def solve(self, start: WarmStart | None = None, epsilon: Tensor | None = None) -> Transport:
        """Solve, and warn of the items that fall short. `epsilon` (B, 1) overrides the one in the settings."""
        result = self.solve_silently(start, epsilon)
        if failure := result.failure():
            fault = "The cost matrix is infeasible: its forbidden pairs leave no coupling with these marginals"
            remedy = f"Allow more pairs, change the weights, or set unbalanced. {FORBIDDEN_HINT}"
            if self.settings.mass is not None:
                fault = f"mass={self.settings.mass:g} is infeasible: the pairs that are not forbidden cannot carry it"
                remedy = f"Lower mass, or allow more pairs. {FORBIDDEN_HINT}"
            optimum = result.optimum
            refuse(infeasible(optimum.problem, optimum.iterate.g), self.batch.shape, fault, remedy)
            warn_unconverged([failure], self.batch)
        return result

    def solve_silently(self, start: WarmStart | None = None, epsilon: Tensor | None = None) -> Transport:
        """Solve the problem, but leave it to the caller to ask whether the result has converged."""
        if epsilon is None:
            epsilon = self.settings.epsilon_of(self.batch.shape, self.batch.x.weights.device)
        result = self._solve_once(start, epsilon)
        # At the default ε the cost stands for exact transport, which has no tail. A self term follows its loss's first.
        keeps_tail = self.settings.epsilon is not None and self.batch.x is not self.batch.y
        if keeps_tail and (tol := opaque(lambda: tol_for_cheap_plans(result.optimum))) < self.settings.tol:
            result = refined(result, tol, epsilon)
        if (shares := opaque(lambda: transported_shares(result.optimum))) is None:
            return result
        if (tol := opaque(lambda: tol_for_light_plans(result.optimum, shares))) < result.settings.tol:
            result = refined(result, tol, epsilon)
        if message := opaque(lambda: vanished_mass(result.optimum, shares)):
            warn(message, UserWarning)
        return result

    def _solve_once(self, start: WarmStart | None, epsilon: Tensor | None) -> Transport:
        def find(prepared: driver.Prepared, request: Request, restart: Restart) -> Optimum:
            return driver.solve(prepared, request, restart.guess(prepared.backend))

        with progress.showing(self.settings.progress):
            return self._run(find, start, epsilon)

    def revisit(self, end: Guess) -> Transport:
        """Rebuild the result of an earlier solve of this batch from the g and ε at which it ended."""
        return self._run(lambda prepared, request, _: driver.revisit(prepared, request, end), None, end.epsilon)

    def _run(
        self,
        find: Callable[[driver.Prepared, Request, Restart], Optimum],
        start: WarmStart | None,
        epsilon: Tensor | None,
    ) -> Transport:
        """Call `find` out of autograd's sight, and keep only what the backward pass will need."""
        batch, settings = self.batch, self.settings
        wanted = [tensor.requires_grad for tensor in batch.cost.tensors]
        # If it is taken now, the points' gradient is a few numbers for each, and the backward pass touches no pair.
        gradients_now = not batch.cost.is_stored and settings.gradient == "envelope" and any(wanted)
        linear_solve_follows = settings.gradient == "implicit" and any(wanted)

        def run_on(name: str, epsilon: Tensor | None, *tensors: Tensor) -> tuple[Optimum, WarmStart]:
            if name not in self._prepared:
                self._prepared[name] = driver.Prepared(backend_for(name, problem_of(batch, settings, *tensors)))
            backend = self._prepared[name].backend
            restart = Restart(start, backend.problem, (batch.x.order, batch.y.order))
            request = Request(
                epsilon=epsilon,
                method=settings.method,
                max_iter=settings.max_iter,
                accuracy=settings.accuracy,
                gradients=gradients_now,
                known_symmetric=batch.x is batch.y,
            )
            optimum = find(self._prepared[name], request, restart)
            if gradients_now:
                optimum.cost_gradients(2 if wanted[1] else 1)
            if not linear_solve_follows:
                backend.release()
            return optimum, restart.following(optimum.iterate)

        def run(*inputs: Any) -> tuple[Optimum, WarmStart]:
            return served(lambda name: run_on(name, *inputs), batch, settings)

        return Transport(batch, settings, *opaque(run, epsilon, batch.x.weights, batch.y.weights, *batch.cost.tensors))


def refined(earlier: Transport, tol: float, epsilon: Tensor | None, guess: Tensor | None = None) -> Transport:
    """Solve a batch again to a lower tolerance than the user's, and return that result unless it is the worse one.

    It has converged wherever the earlier one has, even if it falls short of `tol`. It starts from the earlier
    potential g, unless there is another `guess`.
    """
    old, g = earlier.optimum, earlier.start.g if guess is None else guess
    start = earlier.start._replace(g=opaque(lambda: g - common_offset(old.problem, g)))
    result = PreparedProblem(earlier.batch, replace(earlier.settings, tol=tol))._solve_once(start, epsilon)
    new = result.optimum
    if not (new.converged | (new.residuals.error <= old.residuals.error)[:, 0]).all():
        return earlier
    converged, work = old.converged | new.converged, old.work + new.work
    new = replace(new, converged=converged, all_converged=bool(converged.all()), work=work, start=old.start)
    return replace(result, optimum=replace(new, iterations=old.iterations + new.iterations, levels=old.levels))


def transport(
    batch: Batch, settings: Settings, start: WarmStart | None = None, epsilon: Tensor | None = None
) -> Transport:
    """Prepare a batch and solve it once."""
    return PreparedProblem(batch, settings).solve(start, epsilon)
