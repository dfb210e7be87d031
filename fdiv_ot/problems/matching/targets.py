"""Check the true matches, and compute the Fenchel-Young loss (Blondel, Martins and Niculae, 2020) against them."""

import math

import torch
from torch import Tensor

from ...core.errors import refuse
from ...core.indexing import scatter
from ...frontend.checks import check_tensor
from .scores import Scores, has_no_points
from .tuning import LABEL_SMOOTHING


def fenchel_young(scores: Scores, target: Tensor) -> Tensor:
    """Return <C, P> + ε Σ_ij a_i b_j φ(P_ij / (a_i b_j)) - OT(a, b), (B,), where P is the true plan of `target`."""
    (item, row, column, count), solved, cost = _true_pairs(target, scores), scores.solved(), scores.batch.cost
    problem, epsilon, mass = solved.optimum.problem, solved.optimum.iterate.epsilon[:, 0], scores.mass.clamp_min(1)
    plan, phi, costs = count / mass[item, 0], problem.divergence, cost.at(item, row, column)
    if cost.pattern is not None:
        faulty = scatter(costs.detach().isinf().double(), item, epsilon) > 0
        remedy = "Add the true pairs to the stored ones, or set those rows' targets to -1."
        refuse(faulty, scores.batch.shape, "target has a pair that scores does not store", remedy)
    if phi.at_zero == math.inf:
        costs = cost.block(slice(None))
        independent = (problem.a[..., None] * problem.b[:, None]).where(costs < math.inf, 0)
        plan = torch.zeros_like(independent).index_put((item, row, column), plan).lerp(independent, LABEL_SMOOTHING)
        penalty = (independent * phi.generator(plan / independent)).where(independent > 0, 0)
        value = (plan * costs.where(plan > 0, 0) + epsilon[:, None, None] * penalty).sum((1, 2))
    else:  # Every pair adds φ(0), and the true ones the rest.
        independent = problem.a[item, row] * problem.b[item, column]
        penalty = independent * (phi.generator(plan / independent) - phi.at_zero)
        value = scatter(plan * costs + epsilon[item] * penalty, item, epsilon) + epsilon * phi.at_zero
    return (value - solved.objective).where(scores.rows.any(1) & scores.columns.any(1), 0)


def _true_pairs(target: Tensor, scores: Scores) -> tuple[Tensor, ...]:
    """Check `target` (..., n), and return the item, row, column and count of each true pair, dustbins included."""
    rows, columns, shape = scores.rows, scores.columns, scores.batch.shape
    (items, n), m = rows.shape, columns.shape[1]
    if not has_no_points(target):
        check_tensor("target", target, "(..., n)")
        if target.is_floating_point() or target.dtype == torch.bool:
            raise TypeError(f"target must hold integers, got {target.dtype}. Give each row's column, or -1.")
    if target.shape not in ((n,), (*shape, n)) or target.device != rows.device:
        wanted = f"{(*shape, n)} on {rows.device}"
        raise ValueError(f"target has shape {tuple(target.shape)} on {target.device}. Pass {wanted}.")
    target = target.long().expand(*shape, n).reshape(items, n).where(rows, -1)
    outside = ((target < -1) | (target >= m)).any(1)
    remedy = f"Use 0 to {m - 1}, or -1 for no match." if m else "Use -1, since there are no columns."
    refuse(outside, shape, "target has an index out of range", remedy)
    target = target.where(target >= 0, m)
    spare_rows, taken = rows & (target == m), target.new_zeros(items, m + 1).scatter_add(1, target, rows.long())
    spare_columns = columns.long() - taken[:, :m]
    fault = "target matches a column twice, or a masked one"
    refuse((spare_columns < 0).any(1), shape, fault, "Give each real column one row at most.")
    if not scores.has_dustbin:
        unmatched = spare_rows.any(1) | spare_columns.any(1)
        refuse(unmatched, shape, "target leaves a point unmatched", "Give the layer a dustbin.")
    # The dustbin's row takes the spare columns, and sends a unit to the dustbin's column for each true match.
    last_row = torch.cat([spare_columns, taken[:, :m].sum(1, True)], 1) * scores.has_dustbin
    (item, row), (other, column) = rows.nonzero(as_tuple=True), last_row.nonzero(as_tuple=True)
    of_rows = item, row, target[item, row], torch.ones_like(item)
    return tuple(
        map(torch.cat, zip(of_rows, (other, torch.full_like(other, n), column, last_row[other, column]), strict=True))
    )
