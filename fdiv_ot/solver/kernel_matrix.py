"""Blurred `kl` between features: Sinkhorn's scaling of a kernel matrix that is formed once, in float32.

Less its row and column terms, which do not change the plan, the quadratic cost is -<x - x̄, y - ȳ>. So one matrix
product gives the kernel K, and the plan is π_ij = a_i u_i K_ij b_j v_j. This route gives up, and leaves the problem to
the general solver, unless float32 resolves the exponents and the scaling converges quickly.
"""

import math
from collections import deque
from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor

from ..core.records import FusedResult
from ..core.tuning import (
    ANDERSON_DAMPING,
    ANDERSON_DEPTH,
    EXPONENT_ROUNDING,
    KERNEL_BLOCK_PAIRS,
    LEAST_EXPONENT,
    MAX_SCALING_STEPS,
    MAX_SCALINGS,
    MIN_KERNEL_BLOCK_ROWS,
    OUTLIER_TOL,
    PLAIN_SCALING_STEPS,
    ROUNDING_SHARE,
)
from ..geometry.products import empty_matrices, inner_products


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
    kernel, peaks = _kernel(x / epsilon, y)

    # Correcting the marginals moves mass between pairs, none of which costs more than `dearest`.
    x, dearest = x.add_(shift), (shift.norm(dim=2, keepdim=True) + x_radius + y_radius).square() / 2
    x_halves, y_halves = (side.norm(dim=2)[:, None].double().square() / 2 for side in (x, y))
    allowed, v = tol - 2 * rounding, torch.ones_like(b)
    while True:
        if (scaled := _scaled(kernel, a, b, v, allowed)) is None:
            return None
        u, v, masses, error = scaled
        pulls = inner_products(kernel, y.mT * (b * v), x.new_empty(x.shape)).mul_((a * u).mT)  # Σ_j π_ij y_j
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


def _kernel(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return exp(<x_i, y_j> - peak_i), (B, n, m), and each row's peak (B, n, 1), which is its largest inner product."""
    (items, n, _), m = x.shape, y.shape[1]
    kernel, peaks = empty_matrices(items, n, m, x.dtype), x.new_empty(items, n, 1)
    rows, step = max(MIN_KERNEL_BLOCK_ROWS, KERNEL_BLOCK_PAIRS // m), max(1, KERNEL_BLOCK_PAIRS // (n * m))
    for item, row in product(range(0, items, step), range(0, n, rows)):
        block = slice(item, item + step), slice(row, row + rows)
        exponents = inner_products(x[block], y[block[0]], kernel[block])
        peaks[block] = exponents.amax(2, True)
        exponents.sub_(peaks[block]).clamp_min_(LEAST_EXPONENT).exp_()
    return kernel, peaks


def _centred(points: Tensor, mean: Tensor, weights: Tensor) -> Tensor:
    """Subtract the mean. Points without weight go to it, so that they set no scale."""
    return points - mean if weights.all() else (points - mean).mul_(weights.mT > 0)


def _total(values: Tensor) -> Tensor:
    return values.sum(2, True)


def _scaled(kernel: Tensor, a: Tensor, b: Tensor, v: Tensor, allowed: Tensor) -> tuple[Tensor, ...] | None:
    """Scale from v until the rows are exact and the columns' L1 error is `allowed`, or give up.

    It returns u, v, the columns' masses and their error. Every column is also within OUTLIER_TOL of its own weight.
    """
    history: deque[tuple[Tensor, Tensor]] = deque(maxlen=ANDERSON_DEPTH)
    log_v, ratio, is_empty = v.log(), math.inf, b == 0
    for count in range(MAX_SCALING_STEPS):
        u = ((b * v) @ kernel.mT).reciprocal_()
        fill = ((a * u) @ kernel).mul_(v).masked_fill_(is_empty, 1)
        deficits = (fill - 1).abs_()
        error = _total(b * deficits)
        earlier, ratio = ratio, max(float((error / allowed).max()), float(deficits.max()) / OUTLIER_TOL)
        if ratio <= 1:
            return (u, v, b * fill, error) if u.max() * v.max() < MAX_SCALINGS else None
        if not ratio < math.inf:
            return None
        if count < PLAIN_SCALING_STEPS or ratio > earlier:
            history.clear()
        residual = fill.log_()
        history.append((residual, log_v - residual))
        log_v = _extrapolated(history, b)
        v = log_v.exp()
    return None


def _extrapolated(history: Sequence[tuple[Tensor, Tensor]], b: Tensor) -> Tensor:
    """Anderson acceleration: mix the results of the last few steps so that the same mix of their residuals is least.

    Each step has its residual and the log v that it led to, both (B, 1, m).
    """
    if len(history) == 1:
        return history[0][1]
    residuals, results = (torch.cat(each, 1) for each in zip(*history, strict=True))
    gram = (residuals * b).bmm(residuals.mT)
    gram.diagonal(0, 1, 2).mul_(1 + ANDERSON_DAMPING).add_(torch.finfo(gram.dtype).eps ** 2)
    shares = torch.linalg.inv_ex(gram).inverse.sum(1, True)
    return (shares / _total(shares)).bmm(results)
