"""Evaluate the pairs of a problem at any two potentials, where f need not be the c-transform of g."""

from typing import Any

from torch import Tensor

from ..core.partial import max_exponent
from ..core.records import Iterate
from ..geometry.problem import Problem
from .choice import backend_kind
from .interface import Backend
from .torch.backend import TorchBackend


def at_potentials(
    name: str, problem: Problem, f: Tensor, g: Tensor, epsilon: Tensor
) -> tuple[Backend, Iterate, Tensor]:
    """Return a backend, the iterate of f (B, n) and g (B, m), and which items (B,) have no pair at or past the pole.

    Of the iterate's sums, only `row_conjugate` is that of f. A row that reaches the pole keeps the transform's values.
    Screening and the Triton kernels list the pairs of a transform's own plan, so neither can serve here.
    """
    kind = backend_kind(name, f.device, problem.divergence)
    backend: Any = TorchBackend(problem)
    if kind is not TorchBackend and not kind.is_for_gpus:
        from .numba.backend import NumbaBackend

        backend = NumbaBackend(problem)
    iterate, phi = backend.transform_once(g, epsilon), problem.divergence
    z = max_exponent(f, iterate.best_profit, epsilon, phi.origin)
    is_beyond = (z >= 0) & phi.has_pole
    iterate = iterate._replace(f=f, z=iterate.z.where(is_beyond, z))
    return (
        backend,
        iterate._replace(row_conjugate=backend.row_conjugates(iterate)),
        ~(is_beyond & (problem.a > 0)).any(1),
    )
