"""Choose among the fused routes for a batch, and run it, for a plain or a debiased loss."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backends.background import without_waiting
from ..core.records import Array, FusedResult, FusedSolve
from ..core.tuning import (
    DEBIAS_NOISE,
    DENSE_FUSED_DISCOUNT,
    MAX_FUSED_POINTS,
    MAX_FUSED_WORK,
    MAX_KERNEL_PAIRS,
    MAX_SCALING_STEPS,
    SCREENING_PAIR_WORK,
)
from ..divergences import BUILT_IN, is_built_in
from ..geometry.cost import Cost
from ..geometry.products import keeps_float32
from ..solver.criteria import cost_tolerance
from ..solver.fused import fused_solver
from ..solver.kernel_matrix import solve_by_kernel_matrix
from .debias import difference_of
from .settings import Settings

# A cloud that all items share gets a gradient for each. Past this many numbers (128 MB), chunks keep the memory lower.
MAX_BROADCAST_NUMBERS = 2**24

# These are the arrays a (B, n), b (B, m) and ε (B,), in which each B may be 1. An ε of 0 stands for the default.
Numbers = tuple[Array, Array, Array]


def solved(
    cost: Cost, numbers: Numbers, wanted: tuple[bool, bool], settings: Settings, in_float32: bool = False
) -> FusedResult | None:
    """Solve a batch of points with the `wanted` gradients, or decline. `in_float32` allows a kernel matrix."""
    x, y = cost.tensors
    (n, d), m, items = x.shape[1:], y.shape[1], max(len(x), len(y))
    if not _has_kernels(cost, settings):
        return None
    if len(x) != len(y) and items * (n + m) * d > MAX_BROADCAST_NUMBERS:
        return None
    if cost.low_dimensional:
        return _in_one_kernel(cost, numbers, wanted, settings) if max(n, m) <= MAX_FUSED_POINTS else None
    is_blurred_kl = settings.phi == BUILT_IN["kl"] and numbers[2][0] > 0 and settings.max_iter >= MAX_SCALING_STEPS
    suits_matrix = is_blurred_kl and in_float32 and items * n * m <= MAX_KERNEL_PAIRS and keeps_float32("matmul")
    if suits_matrix and (result := _by_kernel_matrix(cost, numbers, wanted, settings)):
        return result
    work = n * m * (d + SCREENING_PAIR_WORK) * (1 if settings.phi.tail == "zero" else DENSE_FUSED_DISCOUNT)
    return _in_one_kernel(cost, numbers, wanted, settings) if work <= MAX_FUSED_WORK else None


def solved_on_gpu(cost: Cost, numbers: Numbers, wanted: tuple[bool, bool], settings: Settings) -> FusedResult | None:
    """Solve a batch on a GPU with the `wanted` gradients, or decline. The `numbers` are tensors here."""
    solver = _solver(cost, settings, settings.epsilon is not None) if _has_kernels(cost, settings) else None
    return solver((*cost.tensors, *numbers), wanted) if solver else None


def debiased(between: FusedResult, cost: Cost, numbers: Numbers, value: str, settings: Settings) -> FusedResult | None:
    """Subtract half of each side's transport to itself. Decline where `debias.debiased` would solve the terms again."""
    terms, gradients = [between], []
    for points, weights, gradient in zip(cost.tensors, numbers[:2], between[:2], strict=True):
        own, wanted = cost.with_tensors(*[points.expand(len(between.cost), -1, -1)] * 2), len(gradient) > 0
        if (term := solved(own, (weights, weights, between.epsilon), (wanted, wanted), settings)) is None:
            return None
        terms.append(term)
        gradients.append(gradient - (term.x_gradient + term.y_gradient) / 2)
    difference, allowed, size = difference_of(
        *([getattr(term, name) for term in terms] for name in (value, "objective"))
    )
    if not all(((term.error + DEBIAS_NOISE) * size + term.change <= allowed).all() for term in terms):
        return None
    return between._replace(x_gradient=gradients[0], y_gradient=gradients[1], **{value: difference})


def as_array(tensor: Tensor) -> np.ndarray:
    """Return a writable float64 copy, so that the kernel sees one type of array."""
    return np.array(tensor.numpy(force=True), np.float64, order="C")


def _has_kernels(cost: Cost, settings: Settings) -> bool:
    metric = cost.kernel_metric
    return is_built_in(settings.phi) and metric is not None and (metric.is_norm or metric.is_quadratic)


def _solver(cost: Cost, settings: Settings, has_epsilon: bool) -> FusedSolve | None:
    x, accuracy = cost.tensors[0], math.inf if has_epsilon else settings.accuracy
    rules: Any = settings.phi, cost.kernel_metric, x.shape[2], float(settings.tol), settings.max_iter, accuracy
    return fused_solver(settings.backend_on(x.device), *rules)


def _in_one_kernel(cost: Cost, numbers: Numbers, wanted: tuple[bool, bool], settings: Settings) -> FusedResult | None:
    x, y = cost.tensors
    rows, is_given = as_array(x), bool(numbers[2][0])
    batch = rows, rows if y is x else as_array(y), *numbers

    def solve() -> FusedResult | None:
        solver = _solver(cost, settings, is_given)
        return solver(batch, wanted) if solver else None

    # Whatever its size, a problem takes the general way sooner than it waits for this kernel.
    kernels = settings.background_kernels(cost)
    return without_waiting(kernels, 1, solve, lambda: None) if kernels else solve()


def _by_kernel_matrix(
    cost: Cost, numbers: Numbers, wanted: tuple[bool, bool], settings: Settings
) -> FusedResult | None:
    *weights, epsilon = numbers
    are_valid = all(side.min() >= 0 and 0 < side.sum(1).min() <= side.sum() < math.inf for side in weights)
    if not (cost.is_quadratic and are_valid):
        return None
    items, tol = max(map(len, cost.tensors)), float(settings.tol)
    x, y = (side.detach().float().expand(items, -1, -1) for side in cost.tensors)
    a, b = (
        torch.from_numpy(side / side.sum(1, keepdims=True)).float()[:, None].expand(items, -1, -1) for side in weights
    )
    epsilons = torch.from_numpy(epsilon).float().view(-1, 1, 1)
    with torch.autocast("cpu", enabled=False):
        return solve_by_kernel_matrix(x, y, a, b, epsilons, (tol, cost_tolerance(tol, math.inf)), wanted)
