"""The generalised Sinkhorn loop of Terjék and González-Sánchez, with no acceleration."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..backends import Backend
from ..problem import Iterate
from .measures import measure

# Near the solution of a symmetric problem, a step of length r leaves 1 - r (1 + λ) of each mode of the error,
# with λ about between 0 and 1. A half removes the constant mode; the others are Chebyshev's for that range.
RELAXATIONS = (0.5, *(0.87, 0.55) * 10)
LEAST_GAIN = 0.8


def sweeps(backend: Backend, f: Tensor, epsilon: Tensor) -> Iterator[Iterate]:
    """Algorithm 2 from `f`, without its stopping rule."""
    columns = rows = None
    while True:
        columns = backend.transposed.transform(f, epsilon, columns)
        g = columns.f - columns.f[:, :1] if backend.problem.balanced else columns.f
        rows = backend.transform(g, epsilon, rows)
        f = rows.f
        yield rows


def averaged(backend: Backend, epsilon: Tensor, g: Tensor | None) -> Iterate:
    """For a symmetric problem, where f = g: move g towards its own transform for as long as that pays."""
    problem = backend.problem
    iterate = backend.transform(torch.zeros_like(problem.b) if g is None else g, epsilon)
    error, moving = measure(problem, iterate).error, torch.ones_like(epsilon, dtype=torch.bool)
    for relaxation in RELAXATIONS:
        moving = moving & (error > problem.tol)
        if not moving.any():
            break
        g = iterate.g.lerp(iterate.f, relaxation).where(moving, iterate.g)
        iterate, before = backend.transform(g, epsilon, iterate, moving[:, 0]), error
        error = measure(problem, iterate).error
        moving = moving & (error < LEAST_GAIN * before)
    return iterate
