"""The two algorithms of Terjék and González-Sánchez (AISTATS 2022), for study.

They take a cost matrix, and run in float64 without gradients.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .backends import Backend
from .core.errors import refuse
from .divergences import Divergence
from .frontend.arrays import accepts_arrays
from .frontend.batch import Batch
from .frontend.checks import check_side, check_tensor, common_shape
from .frontend.clouds import Marginals, matrix_batch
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

    g and b are (..., m) and C is (..., n, m). For the other direction, pass f, `C.mT` and a.
    """
    check_tensor("C", C, "(..., n, m)")
    check_tensor("g", g, "(..., m)")
    check_side(("g", g), ("mask", None), C.shape[-1])
    shape = common_shape({"C": (C, 2), "g": (g, 1)})
    batch, engine, epsilons = _prepare(C.expand(*shape, -1, -1), None, b, divergence, epsilon, backend)
    g = g.detach().double().expand(*batch.shape, -1).reshape(-1, C.shape[-1])
    refuse(~g.isfinite().all(1), batch.shape, "g has NaN or inf", "Pass a finite potential.")
    return batch.unflattened(engine.transform(g, epsilons).f)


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
    """Run Algorithm 2 from f = 0 without end, and yield the potentials (f, g) after each iteration.

    They are shifted so that g is 0 on the first column with weight. The paper stops when no entry of f has moved by τ,
    which can be long before the marginals are right.
    """
    batch, engine, epsilons = _prepare(C, a, b, divergence, epsilon, backend)
    iterates = sweeps(engine, torch.zeros_like(engine.problem.a), epsilons)
    return (
        Potentials(batch.unflattened(iterate.f).clone(), batch.unflattened(iterate.g).clone()) for iterate in iterates
    )


def _prepare(
    C: Tensor, a: Tensor | None, b: Tensor | None, divergence: str | Divergence, epsilon: float | Tensor, backend: str
) -> tuple[Batch, Backend, Tensor]:
    """Check the arguments, and return their batch, the backend that is set up on it, and each item's ε, (B, 1)."""
    if epsilon is None:
        raise TypeError("epsilon must be a number here, got None. solve_cost(C).epsilon gives the default.")
    settings = Settings(divergence=divergence, epsilon=epsilon, tol=TOL, backend=backend)
    batch = matrix_batch(C, Marginals(a, b), settings)
    tensors = (tensor.detach() for tensor in (batch.x.weights, batch.y.weights, *batch.cost.tensors))
    problem = problem_of(batch, settings, *tensors)
    epsilons = settings.epsilon_of(batch.shape, problem.a.device)
    assert epsilons is not None
    return batch, settings.backend_on(problem.a.device)(problem), epsilons
