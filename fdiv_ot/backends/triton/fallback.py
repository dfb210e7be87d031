"""The Triton backend as "auto" takes it: once a kernel has failed to build or to agree, torch does all the work."""

import warnings
from functools import cache
from typing import Any

import torch

from ...costs import Matrix, Metric, Points
from ...divergences import Divergence
from ...problem import Problem
from ..tiled import Backend
from .backend import TritonBackend
from .compiler import KernelError

# The trial problem spans two tiles each way. Its results must agree to these shares of their largest.
TRIAL_SIZES = 37, 35
DOUBLE_AGREEMENT = 1e-7
SINGLE_AGREEMENT = 1e-3


@cache
def put_to_trial(device: torch.device, phi: Divergence, metric: Metric | None) -> None:
    """Compare the kernels with the torch backend on a tiny problem."""
    generator = torch.Generator().manual_seed(0)
    x, y = (torch.rand(1, n, 2, generator=generator, dtype=torch.float64, device="cpu").to(device) for n in TRIAL_SIZES)
    a, b = (side[..., 0] / side[..., 0].sum() for side in (x, y))
    problem = Problem(Matrix(x @ y.mT) if metric is None else Points(x, y, metric), a, b, phi, 1e-9)
    g, epsilon, active = 0.1 * y[..., 1], a.new_full((1, 1), 0.02), a[:, 0] > 0

    def results(backend: Backend, first: bool) -> list[torch.Tensor]:
        iterate = (backend.first_transform if first else backend.transform)(g, epsilon)
        products = backend.round_trip(iterate, b, a, a, active)
        return [iterate.f, iterate.row_cost, *iterate.column_sums, *products, *backend.cost_gradients(iterate)]

    expected = results(Backend(problem), False)
    for first, share in ((False, DOUBLE_AGREEMENT), (True, SINGLE_AGREEMENT)):
        pairs = zip(results(TritonBackend(problem), first), expected, strict=True)
        error = float(torch.stack([(one - other).abs().max() / other.abs().max() for one, other in pairs]).max())
        if not error <= share:
            raise KernelError(
                f"On {device}, the Triton kernels disagree with torch by {error:.1e}. Try another Triton."
            )


def _or_torch(name: str) -> Any:
    def operation(self: "FallingBack", *arguments: Any, **options: Any) -> Any:
        if not FallingBack.failed:
            try:
                problem = self.problem
                put_to_trial(problem.a.device, problem.divergence, getattr(problem.cost, "metric", None))
                return getattr(TritonBackend, name)(self, *arguments, **options)
            except KernelError as error:
                FallingBack.failed = True
                message = f"Falling back to the torch backend for the rest of this process. {error}"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
        return getattr(Backend, name)(self, *arguments, **options)

    return operation


class FallingBack(TritonBackend):
    """Kernels are built on first use, so the change may come in the middle of a solve."""

    failed = False

    first_transform = _or_torch("first_transform")
    transform = _or_torch("transform")
    round_trip = _or_torch("round_trip")
    entries = _or_torch("entries")
    count = _or_torch("count")
    apply = _or_torch("apply")
    pull = _or_torch("pull")
