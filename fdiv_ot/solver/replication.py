"""A presolve for a problem that is shared among ranks: each solves all of it alone, where that is quicker.

Every step that the ranks share takes many exchanges, and a sparse plan leaves them little work to share.
"""

import torch

from ..backends.duplicates import deduplicated
from ..core.tuning import SHARED_ROW_ENTRIES, SHARED_ROWS_PER_COLUMN
from .epsilon import epsilon_for
from .multiscale import gathered
from .presolve import Presolved, SolveRelated, presolved_by
from .task import Task


def replicated(task: Task, solve: SolveRelated) -> Presolved | None:
    """Solve the whole problem on every rank. The ranks then go on together from the first one's solution."""
    backend, guess = task.backend, task.guess
    if not (backend.problem.is_shared and _is_quicker_alone(task)):
        return None
    solved = solve(deduplicated(backend.on(gathered(backend.problem, backend)), guess and guess.g), guess)
    everyone = torch.ones_like(solved.iterations, dtype=torch.bool)
    return presolved_by(solved, solved.iterate.g, everyone, task)._replace(bound=solved.lower_bound)


def _is_quicker_alone(task: Task) -> bool:
    problem = task.backend.problem
    linear_time = task.backend.skips_far_pairs and problem.cost.has_box_bounds and problem.has_sparse_plan
    if not linear_time or problem.rows.size() > SHARED_ROWS_PER_COLUMN * problem.cost.shape[2]:
        return False
    concentration = problem.columns.effective_size / SHARED_ROW_ENTRIES
    short_rows = (concentration < 2) | (
        task.criteria.epsilon <= epsilon_for(problem, task.scales.spread, concentration)
    )
    return bool(problem.agreed(short_rows.all()))
