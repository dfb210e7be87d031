"""Compute the logarithm of the assignment, accurately even for masses far below the error of its marginals."""

import math
from functools import partial

import torch
from torch import Tensor

from ...core.autodiff import opaque
from ...core.errors import AMPLE_STEPS, REMEDY_FACTOR, describe_item, more_steps, warn
from .balancing.log_masses import LogMasses
from .balancing.newton import Balance, balance
from .balancing.sweeps import sinkhorn_start
from .exponents import Exponents
from .scores import Scores
from .tuning import FLOAT32_TOL, QUICK_SPREAD, QUICK_STEPS


def log_assignment(scores: Scores) -> Tensor:
    """Return the differentiable logarithm of the assignment, (B, n, m), with the dustbins if there are any."""
    if scores.batch.cost.pattern is not None:
        remedy = "Train with loss(scores, target), or take the logarithm of the values that the layer returns."
        raise TypeError(f"scores is sparse, but a sparse tensor cannot leave out a logarithm of -inf. {remedy}")
    if scores.settings.phi.tail == "zero":  # nothing is dropped, and nothing underflows
        solved = scores.solved("implicit")
        assignment = solved.dense_plan() * scores.mass[..., None]
        return assignment.where(assignment > 0, 1).log().where(assignment > 0, -math.inf)
    batch = scores.batch
    tensors = scores.cost, batch.x.weights, batch.y.weights, scores.mass, scores.epsilon
    exponents = opaque(partial(_exponents, scores), *tensors)
    (t,) = exponents(scores.cost)
    logs, _ = exponents.log_masses.at(t)
    # The `where` keeps the entries that are -inf from passing on a gradient.
    return logs if logs.detach().min() > -math.inf else logs.where(logs > -math.inf, -math.inf)


def _exponents(scores: Scores, cost: Tensor, a: Tensor, b: Tensor, mass: Tensor, epsilon: Tensor) -> Exponents:
    """Balance the exponents of all pairs, and return them as a differentiable function of the cost.

    The tensors are detached copies of those in `scores`. Under kl, a start from Sinkhorn's sweeps is tried first.
    Otherwise, or if that fails, the start is the solver's optimum.
    """
    settings, tol = scores.settings, float(scores.settings.tol)
    log_masses = LogMasses(settings.phi, (mass * a).log()[..., None], b.log()[:, None])
    balanced = partial(balance, log_masses=log_masses, supply=mass * torch.cat([a, -b], 1), tol=tol)
    found: Balance | None = None
    if settings.phi.multiplicative and (t := _quick_exponents(cost, epsilon, scores.has_dustbin)) is not None:
        dtype = scores.batch.dtype if tol >= FLOAT32_TOL else torch.float64
        found = balanced(sinkhorn_start(t, a, b), steps=min(QUICK_STEPS, settings.max_iter), dtype=dtype)
    if found is None or not found.converged.all():
        iterate = scores.solved().optimum.iterate
        t = (iterate.g[:, None] - cost - iterate.best_profit[..., None]) / epsilon[..., None] + iterate.z[..., None]
        t = t.where((a > 0)[..., None] & (b > 0)[:, None], -math.inf)
        found = balanced(t, steps=settings.max_iter, dtype=torch.float64)
    if not found.converged.all():
        where, error = describe_item(~found.converged, scores.batch.shape), found.cuts.error[~found.converged][0]
        larger = f"epsilon={REMEDY_FACTOR * float(epsilon.max()):.2g}"
        warn(
            f"log_assignment did not converge{where}: some logarithms are off by {error:.2g} or more, at "
            f"tol={tol:g}. Pass {more_steps(settings.max_iter) if settings.max_iter < AMPLE_STEPS else larger}."
        )
    return Exponents(found, log_masses, epsilon, tol)


def _quick_exponents(cost: Tensor, epsilon: Tensor, has_dustbin: bool) -> Tensor | None:
    """Return the exponents (min C - C_ij) / ε, or None if they span too much for the quick start.

    Without a dustbin, forbidden pairs rule it out too, since the solver must judge whether they leave a coupling.
    """
    t = (cost.amin((1, 2), True) - cost).div_(epsilon[..., None])
    least = t.min()
    if least == -math.inf and has_dustbin:
        least = t.nan_to_num(neginf=0).min()
    return t if least >= -QUICK_SPREAD else None
