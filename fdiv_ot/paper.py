"""The two algorithms of Terjék and González-Sánchez (AISTATS 2022).

They take a cost matrix, and run in float64.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .divergences import Divergence
from .frontend.arrays import accepts_arrays
from .frontend.batch import Batch
from .frontend.checks import check_side, check_tensor, common_shape
from .frontend.clouds import Marginals, matrix_batch
from .frontend.potentials import differentiable_transform, given_epsilon, read_potential
from .frontend.prepared import problem_of
from .frontend.settings import Settings
from .solver.sinkhorn import sweeps

# Transforms are solved as for this `tol`, so that the iterates are the exact algorithm's.
TOL = 1e-12


class Potentials(NamedTuple):
    f: Tensor
    g: Tensor


@accepts_arrays
def c_transform(
    g: Tensor,
    C: Tensor,
    b: Tensor | None = None,
    *,
    divergence: str | Divergence = "chi2",
    epsilon: float | Tensor,
    backend: str = "auto",
) -> Tensor:
    """Return the (c, ε, φ)-transform of g, by Algorithm 1: the f (..., n) with Σ_j b_j φ*'((f_i + g_j - C_ij) / ε) = 1.

    g and b are (..., m) and C is (..., n, m). For the other direction, pass f, `C.mT` and a. The result is
    differentiable in g, C and b.
    """
    check_tensor("C", C, "(..., n, m)")
    check_tensor("g", g, "(..., m)")
    check_side(("g", g), ("mask", None), C.shape[-1])
    shape = common_shape({"C": (C, 2), "g": (g, 1)})
    batch, settings, epsilons = _prepare(C.expand(*shape, -1, -1), None, b, divergence, epsilon, backend)
    g = read_potential("g", g, batch.y, batch.shape)
    return batch.unflattened(differentiable_transform(batch, settings, g, epsilons))


@accepts_arrays
def sinkhorn_iterates(
    C: Tensor,
    a: Tensor | None = None,
    b: Tensor | None = None,
    *,
    divergence: str | Divergence = "chi2",
    epsilon: float | Tensor,
    backend: str = "auto",
) -> Iterator[Potentials]:
    """Run Algorithm 2 from f = 0 without end, and yield the detached potentials (f, g) after each iteration.

    They are shifted so that g is 0 on the first column with weight. The paper stops when no entry of f has moved by τ,
    which can be long before the marginals are right.
    """
    batch, settings, epsilons = _prepare(C, a, b, divergence, epsilon, backend)
    tensors = (tensor.detach() for tensor in (batch.x.weights, batch.y.weights, *batch.cost.tensors))
    engine = settings.backend_on(epsilons.device)(problem_of(batch, settings, *tensors))
    iterates = sweeps(engine, torch.zeros_like(engine.problem.a), epsilons)
    return (
        Potentials(batch.unflattened(iterate.f).clone(), batch.unflattened(iterate.g).clone()) for iterate in iterates
    )


def _prepare(
    C: Tensor, a: Tensor | None, b: Tensor | None, divergence: str | Divergence, epsilon: float | Tensor, backend: str
) -> tuple[Batch, Settings, Tensor]:
    """Check the arguments, and return their batch, their settings, and each item's ε, (B, 1)."""
    settings = Settings(
        divergence=divergence, epsilon=given_epsilon(epsilon, "solve_cost(C)"), tol=TOL, backend=backend
    )
    batch = matrix_batch(C, Marginals(a, b), settings)
    epsilons = settings.epsilon_of(batch.shape, batch.x.weights.device)
    assert epsilons is not None
    return batch, settings, epsilons
