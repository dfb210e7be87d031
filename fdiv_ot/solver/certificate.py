"""Let the value of an exactly feasible plan decide on convergence, where the descent's own test of the cost cannot.

That test prices the misplaced mass without moving it. Next to a big-M cost or a far outlier, it may charge too much for
an error that no step can remove. And it excuses an error so small that only a very light point could hide in it.
Moving the mass settles both, at the price of several passes that the host has to wait for.
"""

import torch
from torch import Tensor

from ..core.control import outcome
from ..core.records import DescentResult
from ..core.stopping import StopCriteria, has_converged
from ..core.trace import trace
from ..core.tuning import CERTIFIED_COST_FACTOR
from .feasible import feasible_value
from .task import Task


def certified(task: Task, result: DescentResult, criteria: StopCriteria, items: Tensor | bool = True) -> DescentResult:
    """Decide anew whether those of the `items` (B, 1) have converged that only the test of the cost leaves in doubt."""
    residuals, converged = result.residuals, result.state.converged
    value = residuals.primal if task.backend.problem.is_soft else residuals.cost
    allowed = (CERTIFIED_COST_FACTOR * criteria.cost_tol * value.abs()).maximum(torch.as_tensor(criteria.cost_atol))
    doubtful = converged == 0
    if task.scales.hidden_move_cost is not None and not task.backend.problem.is_soft:
        doubtful = doubtful | (residuals.relative_error * task.scales.hidden_move_cost > allowed)
    doubtful = doubtful & items & has_converged(residuals._replace(cost_error=torch.zeros_like(allowed)), criteria)
    if not doubtful.any():
        return result
    bound = feasible_value(task.backend, result.iterate)[:, None]
    verdict = outcome(residuals, criteria, (bound <= value + allowed).double())
    trace("certificate", value=value, upper_bound=bound)
    return result._replace(state=result.state._replace(converged=verdict.where(doubtful, converged)))
