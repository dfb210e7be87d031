"""Blurred `kl` between features: Sinkhorn's scaling of a kernel matrix that is formed once, in float32.

Less its row and column terms, which do not change the plan, the quadratic cost is -<x - x̄, y - ȳ>. So one matrix
product gives the kernel K, and the plan is π_ij = a_i u_i K_ij b_j v_j. This route gives up, and leaves the problem to
the general solver, unless float32 resolves the exponents and the scaling converges quickly.
"""

import math

import torch
from torch import Tensor

from ..core.records import FusedResult
from ..core.tuning import (
    EXPONENT_ROUNDING,
    LEAST_EXPONENT,
    MAX_SCALING_STEPS,
    MAX_SCALINGS,
    OUTLIER_TOL,
    ROUNDING_SHARE,
    SCALING_MOMENTUM,
)


def solve_by_kernel_matrix(
    x: Tensor, y: Tensor, a: Tensor, b: Tensor, epsilon: Tensor, tols: tuple[float, float], wanted: tuple[bool, bool]
) -> FusedResult | None:
    """Solve between x (B, n, d) and y (B, m, d), with weights (B, 1, n) and (B, 1, m) of unit mass, at ε (B, 1, 1).

    All are float32. `tols` are `StopCriteria.tol` and `cost_tol`, and `wanted` says which points need gradients.
    """
    x_mean, y_mean = a @ x, b @ y
    x, y = (_centred(*side) for side in ((x, x_mean, a), (y, y_mean, b)))
    x_radius, y_radius = (side.norm(dim=2, keepdim=True).amax(1, True) for side in (x, y))
    (tol, cost_tol), shift = tols, x_mean - y_mean
    rounding = EXPONENT_ROUNDING * (x_radius * y_radius / epsilon + 1)  # in an exponent, and so in each pair's mass
    if not (rounding <= ROUNDING_SHARE * tol).all():
        return None
    kernel = (x / epsilon) @ y.mT
    peaks = kernel.amax(2, True)
    kernel.sub_(peaks).clamp_min_(LEAST_EXPONENT).exp_()

    # Correcting the marginals moves mass between pairs, none of which costs more than `dearest`.
    x, dearest = x.add_(shift), (shift.norm(dim=2, keepdim=True) + x_radius + y_radius).square() / 2
    x_halves, y_halves = (side.norm(dim=2)[:, None].double().square() / 2 for side in (x, y))
    allowed, v = tol - 2 * rounding, torch.ones_like(b)
    while True:
        if (scaled := _scaled(kernel, a, b, v, allowed)) is None:
            return None
        u, v, masses, error = scaled
        pulls = (kernel @ (y * (b * v).mT)).mul_((a * u).mT)  # Σ_j π_ij y_j
        cross = (x[:, :, None] @ pulls[..., None]).sum((1, 2, 3), dtype=torch.float64).view(-1, 1, 1)
        cost = _total(a * x_halves) + _total(masses * y_halves) - cross
        needed = (cost_tol * cost / dearest).float() - rounding
        if (error <= needed).all():
            break
        if not (needed > rounding).all():  # as between near copies, whose cost float32 would lose
            return None
        allowed = allowed.minimum(needed / 2)

    f, g = epsilon * (u.double().log() - peaks.mT) + x_halves, epsilon * v.double().log() + y_halves
    gradients = [x.new_empty(0, 0, 0)] * 2
    if wanted[1]:
        gradients[1] = (kernel.mT @ (x * (a * u).mT)).mul_(-(b * v).mT).addcmul_(masses.mT, y)
    if wanted[0]:
        gradients[0] = pulls.neg_().addcmul_(a.mT, x)
    objective = _total(a * f) + _total(b * g)
    change = _total(((masses - b) * (g - _total(b * g))).abs())
    values = (each.expand_as(cost).double().flatten() for each in (cost, objective, epsilon, error + rounding, change))
    return FusedResult(*(each.numpy() for each in (*gradients, *values)))


def _centred(points: Tensor, mean: Tensor, weights: Tensor) -> Tensor:
    """Subtract the mean. Points without weight go to it, so that they set no scale."""
    return points - mean if weights.all() else (points - mean).mul_(weights.mT > 0)


def _total(values: Tensor) -> Tensor:
    return values.sum(2, True)


def _scaled(kernel: Tensor, a: Tensor, b: Tensor, v: Tensor, allowed: Tensor) -> tuple[Tensor, ...] | None:
    """Scale from v until the rows are exact and the columns' L1 error is `allowed`, or give up.

    It returns u, v, the columns' masses and their error. Every column is also within OUTLIER_TOL of its own weight.
    """
    step, ratio = torch.zeros_like(v), math.inf
    for count in range(MAX_SCALING_STEPS):
        u = ((b * v) @ kernel.mT).reciprocal_()
        fill = (((a * u) @ kernel) * v).where(b > 0, 1)
        deficits = (fill - 1).abs_()
        error = _total(b * deficits)
        earlier, ratio = ratio, float((error / allowed).maximum(deficits.amax(2, True) / OUTLIER_TOL).max())
        if ratio <= 1:
            return (u, v, b * fill, error) if u.max() * v.max() < MAX_SCALINGS else None
        if not ratio < math.inf:
            return None
        # Heavy-ball momentum on log v suits a slow rate of convergence. It restarts whenever the error has grown.
        momentum = SCALING_MOMENTUM if count > 1 and 0.5 * earlier < ratio < earlier else 0.0
        step = step.mul_(momentum).sub_(fill.log_())
        v = v * step.exp()
    return None
