"""The Triton backend with a self-test and a fallback, which is what `backend="auto"` uses on a GPU.

Each variant of the kernels is first compared with torch on a tiny problem. Once a kernel has disagreed or failed to
build, torch does all the work for the rest of the process.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ...core.control import SolverState
from ...core.records import Iterate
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
from .compiler import KernelError
from .tuning import SELF_TEST_ERROR_SHARE, SELF_TEST_RTOL, SELF_TEST_SIZES, SELF_TEST_STEPS, SELF_TEST_TOL, TILE
from .variant import Variant, variant_of


@cache
def check_kernels(device: torch.device, variant: Variant) -> None:
    """Raise `KernelError` unless a few steps reduce a tiny problem's error, and the operations agree with torch."""
    problem, x = _tiny_problem(device, variant)
    a, b = problem.a, problem.b
    ours, theirs = TritonBackend(problem), TorchBackend(problem)
    criteria = TRANSFORM_ONLY._replace(tol=SELF_TEST_TOL, max_steps=SELF_TEST_STEPS)
    found = ours.run_descent(0 * b, SolverState(criteria.epsilon), criteria, allow_float32=True).iterate
    start, expected = (theirs.transform(g, found.epsilon) for g in (0 * b, found.g))

    def results(backend: Backend, iterate: Iterate) -> list[Tensor]:
        products = backend.schur_matvec(iterate, b, a, a, a[:, 0] > 0)
        sums = iterate.f, iterate.row_cost, *iterate.column_sums
        _, row, column, t = all_entries(backend, iterate)
        checksum = (variant.phi.density(t) * a[0, row] * b[0, column] * (row + column)).sum()
        return [*sums, *products, *backend.cost_gradients(iterate), backend.apply(iterate, x, True), checksum]

    pairs = list(zip(results(ours, found), results(theirs, expected), strict=True))
    if variant.metric is not None:
        pairs += zip(ours.winsorise(x, problem.rows), theirs.winsorise(x, problem.rows), strict=True)
    error = float(torch.stack([(one - other).abs().max() / other.abs().max() for one, other in pairs]).max())
    before, after = ((b * (iterate.column_mass - 1).abs()).sum() for iterate in (start, expected))
    if not (error <= SELF_TEST_RTOL and after <= SELF_TEST_ERROR_SHARE * before):
        details = f"by {error:.1e}, and leave {after / before:.1e} of the error"
        raise KernelError(f"On {device}, the Triton kernels disagree with torch {details}. Try another Triton.")


def _tiny_problem(device: torch.device, variant: Variant) -> tuple[Problem, Tensor]:
    """Return a fixed random problem for this variant, and the points (1, n, d) that its rows come from."""
    generator, d = torch.Generator().manual_seed(0), min(variant.box_axes, LOW_DIMENSION) or LOW_DIMENSION + 1
    x, y = (
        torch.rand(1, n, d, generator=generator, dtype=torch.float64, device="cpu").to(device) for n in SELF_TEST_SIZES
    )
    a, b = ((1 + side[..., 0]) / (1 + side[..., 0]).sum() for side in (x, y))
    cost = Matrix(x @ y.mT) if variant.metric is None else Points(x, y, variant.metric)
    return Problem(cost, a, b, variant.phi, SELF_TEST_TOL), x


@cache
def check_ordering(device: torch.device) -> None:
    """Raise `KernelError` unless the k-d order sorts shuffled points on a line into their four tiles."""
    places = torch.arange(4 * TILE, device=device) * 27 % (4 * TILE)  # any odd factor gives a permutation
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
                check_kernels(self.problem.a.device, variant_of(self.problem))
                return getattr(self.inner, name)(*arguments, **options)
        if isinstance(self.inner, TritonBackend):
            self.inner, self.name = TorchBackend(self.problem), TorchBackend.name
        return getattr(self.inner, name)(*arguments, **options)

    return operation


class FallingBack(Wrapper):
    """Runs each operation on Triton until a kernel fails. Kernels are built on first use, so that may be mid-solve."""

    failed = False  # shared by all instances
    direct_points = TritonBackend.direct_points

    def __init__(self, problem: Problem) -> None:
        super().__init__(TritonBackend(problem))

    def on(self, problem: Problem) -> Backend:
        return FallingBack(problem)

    @staticmethod
    def order(points: Tensor, weights: Tensor, spatial: bool = True) -> Tensor | None:
        if not FallingBack.failed:
            with _giving_up_on_failure():
                check_ordering(points.device)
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
