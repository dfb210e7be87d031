"""The short ways to a loss, which go from the user's tensors to the value and its gradients with no `Solution` between.

They take balanced problems between clouds on the CPU: in one compiled call, or for blurred `kl` between features
by a stored kernel matrix. They decline anything else, invalid input included, and also any batch with
an item that does not plainly converge. The general code then solves the batch, or says what is wrong with it.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.records import FusedResult
from ..core.torch_func import refuse_forward_mode
from ..core.trace import is_tracing
from ..geometry.points import NAMED_COSTS
from .fused_routes import as_array, debiased, solved
from .settings import LossSettings, Settings

# Given the inputs, this computes each item's loss in the general code.
General = Callable[..., Tensor]
# These costs take the points as they are. The others rescale them, which is done in float64.
PLAIN_COSTS = "half_sqeuclidean", "euclidean", "cityblock"
FLOATS = torch.float32, torch.float64

_saved_tensor_hooks = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", lambda _: None)  # since torch 2.8


def fused_loss(inputs: Sequence[Any], settings: Settings, options: LossSettings, general: General) -> Tensor | None:
    """Return each item's loss (...) for the inputs x, y, a, b, x_mask and y_mask, or None to decline them."""
    if not _has_usual_options(settings, options) or (shape := _plain_shape(inputs)) is None:
        return None
    x, y, a, b, x_mask, y_mask = inputs
    points = [side if mask is None else side.where(mask[..., None], 0) for side, mask in ((x, x_mask), (y, y_mask))]
    if settings.cost not in PLAIN_COSTS:
        points = [side.double() for side in points]
    cost = NAMED_COSTS[str(settings.cost)](*(side.reshape(-1, *side.shape[-2:]) for side in points))
    points, recording = list(cost.tensors), torch.is_grad_enabled()
    wanted = recording and points[0].requires_grad, recording and points[1].requires_grad
    numbers = _weights(a, x_mask, x.shape[-2]), _weights(b, y_mask, y.shape[-2]), _epsilon(settings, shape)
    # A debiased loss may be a small difference of its terms, which float32 would lose.
    result = solved(cost, numbers, wanted, settings, x.dtype == y.dtype == torch.float32 and not options.debias)
    if result is not None and options.debias:
        result = debiased(result, cost, numbers, options.value, settings)
    if result is None:
        return None
    is_double = any(tensor is not None and tensor.dtype == torch.float64 for tensor in inputs)
    values = getattr(result, options.value).reshape(shape).astype(np.float64 if is_double else np.float32)
    if not any(wanted):
        return torch.from_numpy(values)
    copies = (None if tensor is None else tensor.clone() for tensor in inputs)  # The user may change the originals.
    return _Fused.apply(values, result, general, *points, *copies)


class _Fused(torch.autograd.Function):
    """Joins a `FusedResult` to autograd. Its tensors are the two clouds that were solved, and then the six inputs.

    First derivatives go to those clouds. For higher ones, the general code solves the inputs again.
    """

    @staticmethod
    def forward(ctx: Any, values: np.ndarray, result: FusedResult, general: General, *tensors: Tensor) -> Tensor:
        ctx.general = general
        ctx.save_for_backward(*map(torch.from_numpy, result[:2]), *tensors[2:])
        return torch.from_numpy(values)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        gradients: list[Tensor | None] = [None] * len(saved)
        if torch.is_grad_enabled():
            value, places = ctx.general(*saved[2:]), [k for k in (2, 3) if saved[k].requires_grad]
            found = torch.autograd.grad(value, [saved[k] for k in places], cotangent, create_graph=True)
            for place, gradient in zip(places, found, strict=True):
                gradients[place] = gradient
        else:
            gradients[:2] = (cotangent.reshape(-1, 1, 1) * side if len(side) else None for side in saved[:2])
        return None, None, None, *gradients

    jvp = staticmethod(refuse_forward_mode)


def _has_usual_options(settings: Settings, options: LossSettings) -> bool:
    is_envelope = settings.gradient == "envelope" or options.value == "objective"
    is_plain = settings.method == "auto" and not (options.warm_start or settings.progress)
    is_local = settings.backend in ("auto", "numba") and not (settings.is_shared or callable(settings.cost))
    # Activation checkpointing needs a repeated call to save the same tensors, even if kernels have arrived meanwhile.
    is_watched = is_tracing() or torch._C._are_functorch_transforms_active() or _saved_tensor_hooks(False) is not None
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
        if not n or (weights is not None and weights.shape not in ((*shape, n), (n,))):
            return None
    return tuple(shape) if d and math.prod(shape) else None


def _is_ordinary(value: Any) -> bool:
    is_tensor = type(value) in (Tensor, torch.nn.Parameter)
    return is_tensor and value.is_cpu and value.layout == torch.strided and not value.is_nested


def _weights(weights: Tensor | None, mask: Tensor | None, count: int) -> np.ndarray:
    values = np.ones(count) if weights is None else as_array(weights)
    if mask is not None:
        values = np.where(mask.numpy(), values, 0.0)
    return np.ascontiguousarray(values.reshape(-1, count))


def _epsilon(settings: Settings, shape: tuple[int, ...]) -> np.ndarray:
    if isinstance(settings.epsilon, Tensor) and (each := settings.epsilon_of(shape, torch.device("cpu"))) is not None:
        return as_array(each[:, 0])
    return np.array([settings.epsilon or 0.0], np.float64)
