"""The Triton backend as "auto" takes it: once a kernel has failed to build or to agree, torch does all the work."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ...core.control import SolverState
from ...core.stopping import TRANSFORM_ONLY
from ...core.tuning import LOW_DIMENSION
from ...geometry.matrix import Matrix
from ...geometry.points import Points
from ...geometry.problem import Problem
from ..entries import all_entries
from ..interface import Backend
from ..torch.backend import TorchBackend
from ..wrapper import Wrapper
from .backend import TritonBackend
from .compiler import KernelError, Variant
from .job import TILE
from .workspace import variant_of

# The trial problem has several runs of tiles. Its results must agree to this share of their largest.
TRIAL_SIZES = 130, 35
AGREEMENT = 1e-7
# Its descent takes a few steps, which must leave at most this share of the error.
TRIAL_STEPS = 3
TRIAL_GAIN = 0.5


@cache
def put_to_trial(device: torch.device, variant: Variant) -> None:
    """Compare the kernels with the torch backend on a tiny problem."""
    generator, d = torch.Generator().manual_seed(0), min(variant.axes, LOW_DIMENSION) or LOW_DIMENSION + 1
    x, y = (torch.rand(1, n, d, generator=generator, dtype=torch.float64, device="cpu").to(device) for n in TRIAL_SIZES)
    a, b = ((1 + side[..., 0]) / (1 + side[..., 0]).sum() for side in (x, y))
    cost = Matrix(x @ y.mT) if variant.metric is None else Points(x, y, variant.metric)
    problem = Problem(cost, a, b, variant.phi, 1e-9)
    ours, theirs = TritonBackend(problem), TorchBackend(problem)
    criteria = TRANSFORM_ONLY._replace(tol=1e-9, max_steps=TRIAL_STEPS)
    outcome = ours.descent(0 * b, None, SolverState(criteria.epsilon), criteria, rough=True)
    start, same = (theirs.transform(g, outcome.iterate.epsilon) for g in (0 * b, outcome.iterate.g))

    def results(backend: Backend, iterate: Any) -> list[Tensor]:
        products = backend.schur_matvec(iterate, b, a, a, a[:, 0] > 0)
        sums = iterate.f, iterate.row_cost, *iterate.column_sums
        _, row, column, t = all_entries(backend, iterate)
        listed = (variant.phi.density(t) * a[0, row] * b[0, column] * (row + column)).sum()
        return [*sums, *products, *backend.cost_gradients(iterate), backend.apply(iterate, x, True), listed]

    pairs = list(zip(results(ours, outcome.iterate), results(theirs, same), strict=True))
    if variant.metric is not None:
        pairs += zip(ours.winsorise(x, problem.rows), theirs.winsorise(x, problem.rows), strict=True)
    error = float(torch.stack([(one - other).abs().max() / other.abs().max() for one, other in pairs]).max())
    before, after = ((b * (iterate.column_mass - 1).abs()).sum() for iterate in (start, same))
    if not (error <= AGREEMENT and after <= TRIAL_GAIN * before):
        found = f"by {error:.1e}, and leave {after / before:.1e} of the error"
        raise KernelError(f"On {device}, the Triton kernels disagree with torch {found}. Try another Triton.")


@cache
def put_order_to_trial(device: torch.device) -> None:
    """Points on a line must come out in their tiles."""
    places = torch.arange(4 * TILE, device=device) * 27 % (4 * TILE)
    line = places.double().view(1, -1, 1)
    order = TritonBackend.order(line, torch.ones_like(line[..., 0]))
    if order is None or not torch.equal(places[order[0]].view(-1, TILE).sort().values.flatten(), places.sort().values):
        raise KernelError(f"On {device}, the Triton kernels disagree with torch on an order. Try another Triton.")


@contextmanager
def _giving_up_on_failure() -> Iterator[None]:
    """Turn a `KernelError` into one warning, after which no kernel is tried again in this process."""
    try:
        yield
    except KernelError as error:
        FallingBack.failed = True
        message = f"Falling back to the torch backend for the rest of this process. {error}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def _guarded(name: str) -> Any:
    """Return the named operation, which runs on the kernels until one of them fails, and on torch from then on."""

    def operation(self: "FallingBack", *arguments: Any, **options: Any) -> Any:
        if not FallingBack.failed:
            with _giving_up_on_failure():
                put_to_trial(self.problem.a.device, variant_of(self.problem))
                return getattr(self.inner, name)(*arguments, **options)
        if isinstance(self.inner, TritonBackend):
            self.inner, self.name = TorchBackend(self.problem), TorchBackend.name
        return getattr(self.inner, name)(*arguments, **options)

    return operation


class FallingBack(Wrapper):
    """The Triton backend, with torch in reserve. Kernels are built on first use, so it may change in mid-solve."""

    failed = False
    direct_points = TritonBackend.direct_points

    def __init__(self, problem: Problem) -> None:
        super().__init__(TritonBackend(problem))

    def on(self, problem: Problem) -> Backend:
        return FallingBack(problem)

    @staticmethod
    def order(points: Tensor, weights: Tensor, spatial: bool = True) -> Tensor | None:
        if not FallingBack.failed:
            with _giving_up_on_failure():
                put_order_to_trial(points.device)
                return TritonBackend.order(points, weights, spatial)
        return TorchBackend.order(points, weights, spatial)

    winsorise = _guarded("winsorise")
    transform = _guarded("transform")
    transform_once = _guarded("transform_once")
    fused_descent = _guarded("fused_descent")
    schur_matvec = _guarded("schur_matvec")
    entries = _guarded("entries")
    count = _guarded("count")
    apply = _guarded("apply")
    vjp = _guarded("vjp")
    cost_gradients = _guarded("cost_gradients")
