"""The Triton backend with a self-test and a fallback, which is what `backend="auto"` uses on a GPU.

Each variant of the kernels is first compared with torch on a tiny problem. Once a kernel has disagreed or failed to
build, torch does all the work for the rest of the process.
"""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NoReturn

import torch
from torch import Tensor

from ...core.control import NEWTON, SECANT, SolverState
from ...core.records import Cotangent, FusedResult, FusedRules, FusedSolve, Iterate
from ...core.stopping import TRANSFORM_ONLY, StopCriteria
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
from .fused import FusedSolver
from .tuning import (
    COARSEST_FUSED_POINTS,
    SELF_TEST_ERROR_SHARE,
    SELF_TEST_ITEMS,
    SELF_TEST_RTOL,
    SELF_TEST_SIZES,
    SELF_TEST_STEPS,
    SELF_TEST_TOL,
    SMALLEST_TILE,
)
from .variant import Variant, variant_of


@cache
def check_kernels(device: torch.device, variant: Variant) -> None:
    """Raise `KernelError` unless steps of both types reduce a tiny problem's error, and operations agree with torch."""
    problem, x = _tiny_problem(device, variant, *SELF_TEST_SIZES)
    a, b = problem.a, problem.b
    ours, theirs = TritonBackend(problem), TorchBackend(problem)
    criteria = TRANSFORM_ONLY._replace(tol=SELF_TEST_TOL, max_steps=SELF_TEST_STEPS)
    # The first item takes Newton steps, and the others secant steps.
    state = SolverState(criteria.epsilon, step_type=torch.full_like(a[:, :1], SECANT))
    state.step_type[0] = NEWTON
    found = ours.run_descent(0 * b, state, criteria, allow_float32=True).iterate
    start, expected = (theirs.transform(g, found.epsilon) for g in (0 * b, found.g))

    def results(backend: Backend, iterate: Iterate) -> list[Tensor]:
        products = backend.schur_matvec(iterate, b, a, a, a[:, 0] > 0)
        sums = iterate.f, iterate.row_cost, *iterate.column_sums
        item, row, column, t = all_entries(backend, iterate)
        checksum = (variant.phi.density(t) * a[item, row] * b[item, column] * (item + row + column)).sum()
        of_slopes = backend.vjp(iterate, Cotangent(iterate.epsilon, iterate.epsilon, a, b)).gradients
        gradients = *backend.cost_gradients(iterate), *of_slopes
        return [*sums, *products, *gradients, backend.apply(iterate, x, True), checksum]

    pairs = list(zip(results(ours, found), results(theirs, expected), strict=True))
    if variant.metric is not None:
        pairs += zip(ours.winsorise(x, problem.rows), theirs.winsorise(x, problem.rows), strict=True)
    before, after = ((b * (iterate.column_mass - 1).abs()).sum(1) for iterate in (start, expected))
    error, left = _largest_error(pairs), float((after / before).max())
    if not (error <= SELF_TEST_RTOL and left <= SELF_TEST_ERROR_SHARE):
        _refuse(device, f"by {error:.1e}, and leave {left:.1e} of the error")


@cache
def check_fused_solver(device: torch.device, variant: Variant) -> None:
    """Raise `KernelError` unless a fused solve with coarse levels is right for one column, which takes all mass."""
    problem = _tiny_problem(device, variant, COARSEST_FUSED_POINTS + 1, 1)[0]
    # With one column, neither the scales nor the criteria affect the result.
    rules = FusedRules._make([1.0] * len(FusedRules._fields))._replace(least_cost=0.0)
    solver = FusedSolver(problem, TRANSFORM_ONLY._replace(cost_atol=SELF_TEST_TOL), rules)
    cost, a = problem.cost, problem.a
    result = solver((*cost.tensors, a, problem.b, torch.ones_like(a[:, 0])), (True, True))
    gradients = tuple(map(torch.zeros_like, cost.tensors))
    cost.add_vjp(slice(None), a[..., None], gradients)
    expected = *gradients, (a * cost.block(slice(None))[..., 0]).sum(1)
    if result is None or not _largest_error(zip(result, expected, strict=False)) <= SELF_TEST_RTOL:
        _refuse(device, "on a whole solve")


def _largest_error(pairs: Iterable[tuple[Tensor, Tensor]]) -> float:
    return float(torch.stack([(one - other).abs().max() / other.abs().max() for one, other in pairs]).max())


def _refuse(device: torch.device, details: str) -> NoReturn:
    raise KernelError(f"On {device}, the Triton kernels disagree with torch {details}. Try another Triton.")


def _tiny_problem(device: torch.device, variant: Variant, n: int, m: int) -> tuple[Problem, Tensor]:
    """Return a fixed random batch for this variant, and the points (B, n, d) that its rows come from."""
    generator, d = torch.Generator().manual_seed(0), variant.box_axes or LOW_DIMENSION + 1
    x, y = (
        torch.rand(SELF_TEST_ITEMS, count, d, generator=generator, dtype=torch.float64, device="cpu").to(device)
        for count in (n, m)
    )
    a, b = ((1 + side[..., 0]) / (1 + side[..., 0]).sum(1, True) for side in (x, y))
    cost = Matrix(x @ y.mT) if variant.metric is None else Points(x, y, variant.metric)
    return Problem(cost, a, b, variant.phi, SELF_TEST_TOL), x


@cache
def check_ordering(device: torch.device) -> None:
    """Raise `KernelError` unless the k-d order sorts shuffled points on a line into their four tiles."""
    count = 4 * SMALLEST_TILE
    places = torch.arange(count, device=device) * 27 % count  # any odd factor gives a permutation
    line = places.double().view(1, -1, 1)
    order = TritonBackend.order(line, torch.ones_like(line[..., 0]))
    if order is None or not torch.equal(places[order[0]].view(4, -1).sort().values.flatten(), places.sort().values):
        _refuse(device, "on an order")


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
    name = TritonBackend.name
    direct_points = TritonBackend.direct_points
    is_for_gpus = True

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

    def fused_solver(self, criteria: StopCriteria, rules: FusedRules) -> FusedSolve:
        solver = FusedSolver(self.problem, criteria, rules)

        def solve(batch: tuple[Tensor, ...], wanted: tuple[bool, bool]) -> FusedResult | None:
            if not FallingBack.failed and solver.takes(batch):
                with _giving_up_on_failure():
                    check_kernels(batch[0].device, solver.variant)
                    check_fused_solver(batch[0].device, solver.variant)
                    return solver(batch, wanted)
            return None

        return solve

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
