"""The short way to a loss: one compiled call from the user's tensors to the value and its gradients.

It takes the usual case, which is a balanced problem between clouds in few dimensions on the CPU. It declines anything
else, invalid input included, and also any batch with an item that does not plainly converge. The general code then
solves the batch, or says what is wrong with it.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backends.background import without_waiting
from ..core.records import FusedResult
from ..core.torch_func import refuse_forward_mode
from ..core.trace import is_tracing
from ..core.tuning import LOW_DIMENSION, MAX_FUSED_POINTS
from ..geometry.points import NAMED_COSTS
from ..solver.fused import fused_solver
from .settings import LossSettings, Settings

# Given x and y, this computes each item's loss in the general code.
General = Callable[[Tensor, Tensor], Tensor]
FLOATS = torch.float32, torch.float64


def fused_loss(inputs: Sequence[Any], settings: Settings, options: LossSettings, general: General) -> Tensor | None:
    """Return each item's loss (...) for the inputs x, y, a, b, x_mask and y_mask, or None to decline them."""
    if not _has_usual_options(settings, options) or (shape := _plain_shape(inputs)) is None:
        return None
    x, y, a, b, x_mask, y_mask = inputs
    epsilon = _epsilon(settings, shape)
    points = [side if mask is None else side.where(mask[..., None], 0) for side, mask in ((x, x_mask), (y, y_mask))]
    if settings.cost not in ("half_sqeuclidean", "euclidean", "cityblock"):  # The others rescale their points.
        points = [side.double() for side in points]
    cost = NAMED_COSTS[str(settings.cost)](
        *(side if side.dim() == 3 else side.reshape(-1, *side.shape[-2:]) for side in points)
    )
    points = list(cost.tensors)
    wanted = (torch.is_grad_enabled() and points[0].requires_grad, torch.is_grad_enabled() and points[1].requires_grad)
    batch = *map(_array, points), _weights(a, x_mask, x.shape[-2]), _weights(b, y_mask, y.shape[-2]), epsilon
    accuracy = settings.accuracy if settings.epsilon is None else math.inf
    rules = settings.phi, cost.kernel_metric, points[0].shape[2], float(settings.tol), settings.max_iter, accuracy

    def solve() -> FusedResult | None:
        solver = fused_solver(settings.backend_on(x.device), *rules)
        return solver and solver(batch, wanted)

    kernels = settings.background_kernels(x.device, x.shape[-1])
    pairs = math.prod(shape) * x.shape[-2] * y.shape[-2]
    if (result := without_waiting(kernels, pairs, solve, lambda: None) if kernels else solve()) is None:
        return None
    is_double = any(tensor is not None and tensor.dtype == torch.float64 for tensor in inputs)
    values = getattr(result, options.value).reshape(shape).astype(np.float64 if is_double else np.float32)
    return _Fused.apply(values, result, general, x, y, *points) if any(wanted) else torch.from_numpy(values)


class _Fused(torch.autograd.Function):
    """Joins a `FusedResult` to autograd, through the `points` that the kernel was given.

    For derivatives of higher order, the general code solves the problem again and differentiates it in x and y.
    """

    @staticmethod
    def forward(ctx: Any, values: np.ndarray, result: FusedResult, general: General, *tensors: Tensor) -> Tensor:
        ctx.result, ctx.general = result, general
        ctx.save_for_backward(*tensors[:2])
        return torch.from_numpy(values)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            sides = [side.view_as(side) for side in ctx.saved_tensors]  # x and y may be one tensor.
            wanted = [side for side in sides if side.requires_grad]
            found = iter(torch.autograd.grad(ctx.general(*sides), wanted, cotangent, create_graph=True))
            return None, None, None, *(next(found) if side.requires_grad else None for side in sides), None, None
        scale = cotangent.reshape(-1, 1, 1)
        return *[None] * 5, *(scale * torch.from_numpy(side) if len(side) else None for side in ctx.result[2:])

    jvp = staticmethod(refuse_forward_mode)


def _has_usual_options(settings: Settings, options: LossSettings) -> bool:
    is_envelope = settings.gradient == "envelope" or options.value == "objective"
    is_plain = settings.method == "auto" and not (options.debias or options.warm_start or settings.progress)
    is_local = settings.backend in ("auto", "numba") and not (settings.is_shared or callable(settings.cost))
    is_watched = is_tracing() or torch._C._are_functorch_transforms_active()
    return is_envelope and is_plain and is_local and settings.balanced and not is_watched


def _plain_shape(inputs: Sequence[Any]) -> tuple[int, ...] | None:
    """Return the leading dimensions if all inputs are ordinary CPU tensors, each with those dimensions or none."""
    x, y, a, b, x_mask, y_mask = inputs
    given = [tensor for tensor in inputs if tensor is not None]
    if x is None or y is None or not all(map(_is_ordinary, given)) or min(x.dim(), y.dim()) < 2:
        return None
    shape, d = max(x.shape[:-2], y.shape[:-2], key=lambda leading: (math.prod(leading), len(leading))), x.shape[-1]
    for points, weights, mask in (x, a, x_mask), (y, b, y_mask):
        n = points.shape[-2]
        if points.dtype not in FLOATS or points.shape not in ((*shape, n, d), (n, d), (*[1] * len(shape), n, d)):
            return None
        if weights is not None and (weights.dtype not in FLOATS or weights.requires_grad):
            return None
        if mask is not None and (mask.dtype != torch.bool or mask.shape != points.shape[:-1]):
            return None
        if not 0 < n <= MAX_FUSED_POINTS or (weights is not None and weights.shape not in ((*shape, n), (n,))):
            return None
    return tuple(shape) if 0 < d <= LOW_DIMENSION and math.prod(shape) else None


def _is_ordinary(value: Any) -> bool:
    is_tensor = type(value) in (Tensor, torch.nn.Parameter)
    return is_tensor and value.is_cpu and value.layout == torch.strided and not value.is_nested


def _array(tensor: Tensor) -> np.ndarray:
    """Return a writable float64 copy, so that the kernel sees one type of array."""
    return np.array(tensor.numpy(force=True), np.float64, order="C")


def _weights(weights: Tensor | None, mask: Tensor | None, count: int) -> np.ndarray:
    values = np.ones(count) if weights is None else _array(weights)
    if mask is not None:
        values = np.where(mask.numpy(), values, 0.0)
    return np.ascontiguousarray(values.reshape(-1, count))


def _epsilon(settings: Settings, shape: tuple[int, ...]) -> np.ndarray:
    if isinstance(settings.epsilon, Tensor):
        return _array(settings.epsilon_of(shape, torch.device("cpu")))[:, 0].copy()
    return np.array([settings.epsilon or 0.0], np.float64)
