"""The Triton backend as "auto" takes it: once a kernel has failed to build or to agree, torch does all the work."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ...core.control import JUST_TRANSFORM, Course
from ...geometry.costs import LOW_DIMENSION, Matrix, Points
from ...geometry.problem import Problem
from ..torch.backend import Backend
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
    ours, theirs = TritonBackend(problem), Backend(problem)
    aim = JUST_TRANSFORM._replace(tol=1e-9, steps=TRIAL_STEPS)
    outcome = ours.descent(0 * b, None, Course(aim.epsilon), aim, rough=True)
    start, same = (theirs.transform(g, outcome.iterate.epsilon) for g in (0 * b, outcome.iterate.g))

    def results(backend: Backend, iterate: Any) -> list[Tensor]:
        products = backend.round_trip(iterate, b, a, a, a[:, 0] > 0)
        sums = iterate.f, iterate.row_cost, *iterate.column_sums
        _, row, column, t = backend.all_entries(iterate)
        listed = (variant.phi.density(t) * a[0, row] * b[0, column] * (row + column)).sum()
        return [*sums, *products, *backend.cost_gradients(iterate), backend.apply(iterate, x, True), listed]

    pairs = list(zip(results(ours, outcome.iterate), results(theirs, same), strict=True))
    if variant.metric is not None:
        pairs += zip(ours.drawn_in(0), theirs.drawn_in(0), strict=True)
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


def _or_torch(name: str, trial: Callable[[Any], None]) -> Any:
    def operation(*arguments: Any, **options: Any) -> Any:
        if not FallingBack.failed:
            try:
                trial(arguments[0])
                return getattr(TritonBackend, name)(*arguments, **options)
            except KernelError as error:
                FallingBack.failed = True
                message = f"Falling back to the torch backend for the rest of this process. {error}"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
        return getattr(Backend, name)(*arguments, **options)

    return operation


def _trial_of(backend: Backend) -> None:
    put_to_trial(backend.problem.a.device, variant_of(backend.problem))


class FallingBack(TritonBackend):
    """Kernels are built on first use, so the change may come in the middle of a solve."""

    failed = False

    order = staticmethod(_or_torch("order", lambda points: put_order_to_trial(points.device)))
    drawn_in = _or_torch("drawn_in", _trial_of)
    transform = _or_torch("transform", _trial_of)
    transform_once = _or_torch("transform_once", _trial_of)
    fused_descent = _or_torch("fused_descent", _trial_of)
    round_trip = _or_torch("round_trip", _trial_of)
    entries = _or_torch("entries", _trial_of)
    count = _or_torch("count", _trial_of)
    apply = _or_torch("apply", _trial_of)
    pull = _or_torch("pull", _trial_of)
