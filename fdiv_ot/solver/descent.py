"""The descent: damped Newton-CG steps on the semi-dual, with a backtracking line search and ε-scaling.

The loop here runs in torch on any backend, with all items of a batch in step. The compiled backends have the same
loop in one kernel. All three take their decisions from `core.control`. Strictly, it ascends the concave semi-dual.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from ..backends import Backend
from ..core import newton, progress
from ..core.control import AVERAGING, NEWTON, SECANT, SolverState, backtrack, is_rejected, next_state
from ..core.links import link_demand
from ..core.partial import damped_share, price_change
from ..core.records import DescentResult, Iterate, Sensitivity
from ..core.residuals import Residuals
from ..core.stopping import StopCriteria
from ..core.trace import is_tracing, trace
from ..core.tuning import MAX_CG_ITERATIONS
from ..geometry.slack import Deficits, clipped, deficits_of, with_enough_capped
from .newton_system import NewtonSystem
from .residuals import residuals_of

STEP_TYPES = AVERAGING, NEWTON, SECANT
STEP_NAMES = {AVERAGING: "averaging", NEWTON: "newton", SECANT: "secant"}


def descend(
    backend: Backend,
    g: Tensor,
    state: SolverState,
    criteria: StopCriteria,
    sensitivity: Sensitivity | None = None,
    gradients: bool = False,
) -> DescentResult:
    """Step every item from g until it has converged, run out of steps, or stalled.

    `gradients` says that `Backend.cost_gradients` will be asked of the result.
    """
    g = with_enough_capped(backend.problem, g)
    result = backend.fused_descent(g, state, criteria, sensitivity, gradients)
    result = result or _Descent(backend, criteria, sensitivity).run(g, state)
    if is_tracing():
        trace(
            "descent",
            rows=backend.problem.cost.shape[1],
            columns=backend.problem.cost.shape[2],
            first_epsilon=state.epsilon,
            epsilon=result.iterate.epsilon,
            steps=result.state.steps - state.steps,
            last_step=STEP_NAMES[float(torch.as_tensor(result.state.step_type).max())],
            passes=result.work[:, 0],
            cg_iterations=result.work[:, 1],
            error=result.residuals.error,
            cost=result.residuals.cost,
            lower_bound=result.residuals.lower_bound,
        )
    return result


class _Descent:
    def __init__(self, backend: Backend, criteria: StopCriteria, sensitivity: Sensitivity | None) -> None:
        self.backend, self.problem, self.sensitivity = backend, backend.problem, sensitivity
        self.zeros = torch.zeros_like(self.problem.unit_mass)
        self.criteria = StopCriteria._make(self._agreed(criteria))
        self.counts_entries = isinstance(criteria.max_entries, Tensor)
        self.passes, self.cg_iterations = self.zeros + 1, self.zeros

    def run(self, g: Tensor, state: SolverState) -> DescentResult:
        state = SolverState._make(self._agreed(state))
        iterate = self.backend.transform(self.problem.agreed(g), state.epsilon)
        residuals = self._residuals(iterate)
        state = next_state(state, residuals, self.criteria, self.zeros, self.zeros, self.zeros == 0)
        progress.follow(self.problem.cost.shape, lambda: (state.steps, iterate.epsilon, residuals.error))
        while (running := state.running > 0).any():
            deficits = deficits_of(self.problem, iterate)
            direction, solved = self._direction(iterate, residuals, state, deficits)
            (derivative,) = self._agreed([(self.problem.b * deficits.values * direction).sum(1, True)])
            if self.problem.mass is not None:
                direction = direction + price_change(residuals.peak_excess, iterate.epsilon, state.epsilon) * running
            iterate, residuals, length = self._line_search(iterate, state, direction, derivative, deficits.capped)
            following = next_state(state, residuals, self.criteria, length, derivative, solved)
            state = SolverState._make(torch.stack(following).where(running, torch.stack(state)))
        return DescentResult(iterate, residuals, state, torch.cat([self.passes, self.cg_iterations], 1).long())

    def _agreed(self, numbers: Iterable[Tensor | float]) -> Tensor:
        """Stack the numbers, each as (B, 1), in the one copy that all processes share."""
        return self.problem.agreed(torch.stack([self.zeros + number for number in numbers]))

    def _residuals(self, iterate: Iterate) -> Residuals:
        entries = self.backend.count(iterate) if self.counts_entries else None
        return residuals_of(self.problem, iterate, self.sensitivity, entries)

    def _direction(
        self, iterate: Iterate, residuals: Residuals, state: SolverState, deficits: Deficits
    ) -> tuple[Tensor, Tensor]:
        """Return each item's step in g (B, m), of its own step type, and whether its linear system was solved."""
        items = torch.stack([state.step_type == step_type for step_type in STEP_TYPES]) & (state.running > 0)
        deficit, direction, all_solved = deficits.values, torch.zeros_like(iterate.g), self.zeros == 0
        damping = newton.damping(state, residuals, self.criteria, iterate.epsilon, deficit)
        damping = damping if deficits.capped is None else damping * damped_share(deficits.slack)
        for step_type, active, wanted in zip(STEP_TYPES, items, items.any(1)[:, 0].tolist(), strict=True):
            if wanted and step_type == AVERAGING:
                direction = (newton.relaxation(state) * (iterate.f - iterate.g)).where(active, direction)
            elif wanted:
                demand = None
                if step_type == SECANT:
                    demand = link_demand(state, residuals, self.criteria, deficit, iterate.column_mass)
                    self.passes = self.passes + 2 * active  # one to link the rows, and one the columns
                system = NewtonSystem(self.backend, iterate, damping, demand)
                v, solved = system.solve(
                    self.problem.b * deficit, newton.forcing(state), MAX_CG_ITERATIONS, active[:, 0]
                )
                direction, all_solved = (iterate.epsilon * v).where(active, direction), all_solved & solved[:, None]
                self.cg_iterations = self.cg_iterations + system.cg_iterations
        return self.problem.agreed(direction.nan_to_num(0, 0, 0)), all_solved

    def _line_search(
        self, start: Iterate, state: SolverState, direction: Tensor, derivative: Tensor, capped: Tensor | None
    ) -> tuple[Iterate, Residuals, Tensor]:
        """Backtrack until no item's step is rejected. Return the new iterate, its residuals, and the step lengths."""
        length, trial, searching = self.zeros + 1, start, state.running > 0
        while True:
            g = clipped(start.g + length * direction, capped)
            trial = self.backend.transform(g, state.epsilon, trial, searching[:, 0])
            residuals, self.passes = self._residuals(trial), self.passes + searching
            searching = searching & is_rejected(state, residuals, self.criteria, length, 0.0)
            if not searching.any():
                return trial, residuals, length
            length = backtrack(state, residuals, length, derivative).where(searching, length)
