"""The loop of `core.root_finding` on tensors, for any layout of the pairs."""

from collections.abc import Callable

from torch import Tensor

from ...core.partial import max_exponent
from ...core.penalty import row_target
from ...core.root_finding import exponential_root, exponential_start, is_solved, root_step, soft_bracket
from ...core.tuning import MAX_ROOT_STEPS
from ...formulas import for_divergence
from ...geometry.problem import Problem

# Given the rows' z (B, k), this returns their masses and slopes there, and the exponents, densities and slopes of
# their pairs.
Evaluate = Callable[[Tensor], tuple[Tensor, Tensor, tuple[Tensor, Tensor, Tensor]]]


def solve_rows(
    problem: Problem, best: tuple[Tensor, Tensor], epsilon: Tensor, guess: Tensor | None, evaluate: Evaluate
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the rows' roots z, and the pairs' values there. `best` holds the rows' best profits and columns (B, k)."""
    phi, penalty, (best_profit, best_column) = problem.divergence, problem.rows.penalty, best
    softness, log_target = penalty.log_rate(epsilon), penalty.log_rate(best_profit - epsilon * phi.origin)
    best_weight = problem.b.gather(1, best_column)
    best_weight = best_weight.where(best_weight > 0, problem.columns.mass)
    # The root lies between where all columns would fill the row together, and where the best would alone.
    low, high = phi.exponent(1 / problem.columns.mass), phi.exponent(1 / best_weight)
    if not penalty.is_hard and phi.multiplicative:
        z = exponential_start(high, best_weight, log_target, softness)
        z = exponential_root(z, evaluate(z)[0], best_weight, log_target, softness)
        return z, *evaluate(z)[2]
    if not penalty.is_hard:
        low, high = for_divergence(soft_bracket, phi)(low, high, best_weight, log_target, softness)
    if problem.mass is not None:
        highest = max_exponent(problem.ceiling, best_profit, epsilon, phi.origin)
        low, high = low.minimum(highest), high.minimum(highest)
    z, improve = high if guess is None else guess.clamp(low, high), for_divergence(root_step, phi)
    for step in range(MAX_ROOT_STEPS + 1):
        (mass, slope, of_pairs), target = evaluate(z), row_target(z, log_target, softness)
        moved, low, high = improve(step, z, low, high, mass, slope, target, softness)
        done = is_solved(mass, target, problem.root_tol) | (moved == z)
        if step == MAX_ROOT_STEPS or done.all():
            break
        z = z.where(done, moved)
    return z, *of_pairs
