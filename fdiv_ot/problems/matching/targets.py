"""Check the true matches, and compute the Fenchel-Young loss (Blondel, Martins and Niculae, 2020) against them."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...core.errors import refuse
from ...frontend.checks import check_tensor
from .scores import Scores, has_no_points
from .tuning import LABEL_SMOOTHING


def fenchel_young(scores: Scores, target: Tensor) -> Tensor:
    """Return <C, P> + ε Σ_ij a_i b_j φ(P_ij / (a_i b_j)) - OT(a, b), (B,), where P is the true plan of `target`."""
    truth, solved, cost = _true_assignment(target, scores), scores.solved(), scores.cost
    problem = solved.optimum.problem
    plan, independent = truth / scores.mass.clamp_min(1)[..., None], problem.a[..., None] * problem.b[:, None]
    if problem.divergence.at_zero == math.inf:
        independent = independent.where(cost < math.inf, 0)
        plan = plan.lerp(independent, LABEL_SMOOTHING)
    penalty = (independent * problem.divergence.generator(plan / independent)).where(independent > 0, 0)
    value = plan * cost.where(plan > 0, 0) + solved.optimum.iterate.epsilon[..., None] * penalty
    return (value.sum((1, 2)) - solved.objective).where(scores.rows.any(1) & scores.columns.any(1), 0)


def _true_assignment(target: Tensor, scores: Scores) -> Tensor:
    """Check `target` (..., n), and return it as a matrix of counts with the shape of the cost, dustbins included."""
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
    matched = (target[..., None] == torch.arange(m, device=target.device)).double()
    spare_rows, spare_columns = rows.double() - matched.sum(2), columns.double() - matched.sum(1)
    fault = "target matches a column twice, or a masked one"
    refuse((spare_columns < 0).any(1), shape, fault, "Give each real column one row at most.")
    if not scores.has_dustbin:
        unmatched = spare_rows.any(1) | spare_columns.any(1)
        refuse(unmatched, shape, "target leaves a point unmatched", "Give the layer a dustbin.")
        return matched
    truth = pad(matched, (0, 1, 0, 1))
    truth[:, :n, m], truth[:, n, :m], truth[:, n, m] = spare_rows, spare_columns, matched.sum((1, 2))
    return truth
