"""The fast paths of a loss, which go from the user's tensors to the value and its gradients with no `Solution`.

They take balanced problems between clouds: in compiled code from end to end, or for blurred `kl` between features on
the CPU by a stored kernel matrix. They decline anything else, invalid input included, and also any batch with an item
that does not plainly converge. The general code then solves the batch, or says what is wrong with it.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.records import Array, FusedResult
from ..core.torch_func import refuse_forward_mode
from ..core.trace import is_tracing
from ..geometry.cost import Cost
from ..geometry.points import NAMED_COSTS
from .fused_routes import as_array, debiased, solved, solved_on_gpu
from .settings import LossSettings, Settings

# Given the inputs, this computes each item's loss in the general code.
General = Callable[..., Tensor]
Wanted = tuple[bool, bool]  # which of x and y take a gradient
# These costs take the points as they are. The others rescale them, which is done in float64.
PLAIN_COSTS = "half_sqeuclidean", "euclidean", "cityblock"
FLOATS = torch.float32, torch.float64

_saved_tensor_hooks = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", lambda _: None)  # since torch 2.8


def fused_loss(inputs: Sequence[Any], settings: Settings, options: LossSettings, general: General) -> Tensor | None:
    """Return each item's loss (...) for the inputs x, y, a, b, x_mask and y_mask, or None to decline them."""
    if not _has_usual_options(settings, options) or (shape := _plain_shape(inputs)) is None:
        return None
    x, y, _, _, x_mask, y_mask = inputs
    on_gpu = settings.backend_on(x.device).is_for_gpus
    if not (on_gpu or x.is_cpu) or (on_gpu and options.debias):
        return None
    points = [side if mask is None else side.where(mask[..., None], 0) for side, mask in ((x, x_mask), (y, y_mask))]
    if settings.cost not in PLAIN_COSTS:
        points = [side.double() for side in points]
    cost = NAMED_COSTS[str(settings.cost)](*(side.reshape(-1, *side.shape[-2:]) for side in points))
    points, recording = list(cost.tensors), torch.is_grad_enabled()
    wanted = recording and points[0].requires_grad, recording and points[1].requires_grad
    if (result := (_on_gpu if on_gpu else _on_cpu)(cost, inputs, shape, wanted, settings, options)) is None:
        return None
    is_double = any(tensor is not None and tensor.dtype == torch.float64 for tensor in inputs)
    values = getattr(result, options.value).reshape(shape)
    if on_gpu:
        values = values.to(torch.float64 if is_double else torch.float32, copy=True)
    else:
        values = values.astype(np.float64 if is_double else np.float32)
    if not any(wanted):
        return _as_tensor(values)
    copies = (None if tensor is None else tensor.clone() for tensor in inputs)  # The user may change the originals.
    return _Fused.apply((values, *result[:2]), general, *points, *copies)


def _on_cpu(
    cost: Cost, inputs: Sequence[Any], shape: tuple[int, ...], wanted: Wanted, settings: Settings, options: LossSettings
) -> FusedResult | None:
    x, y, a, b, x_mask, y_mask = inputs
    if any(tensor is not None and tensor.dtype not in FLOATS for tensor in (x, y, a, b)):
        return None
    numbers = _weights(a, x_mask, x.shape[-2]), _weights(b, y_mask, y.shape[-2]), _epsilon(settings, shape)
    # A debiased loss may be a small difference of its terms, which float32 would lose.
    result = solved(cost, numbers, wanted, settings, x.dtype == y.dtype == torch.float32 and not options.debias)
    return debiased(result, cost, numbers, options.value, settings) if result and options.debias else result


def _on_gpu(
    cost: Cost, inputs: Sequence[Any], shape: tuple[int, ...], wanted: Wanted, settings: Settings, _: LossSettings
) -> FusedResult | None:
    sides = []
    for points, weights, mask in zip(cost.tensors, inputs[2:4], inputs[4:], strict=True):
        if weights is None:
            weights = points.new_ones(points.shape[1]) if mask is None else mask
        elif mask is not None:
            weights = weights.where(mask, 0)
        sides.append(weights.reshape(-1, points.shape[1]))
    given = settings.epsilon_of(shape, points.device)
    epsilon = points.new_zeros(math.prod(shape), dtype=torch.float64) if given is None else given[:, 0]
    return solved_on_gpu(cost, (sides[0], sides[1], epsilon), wanted, settings)


def _as_tensor(values: Array) -> Tensor:
    return values if isinstance(values, Tensor) else torch.from_numpy(values)


class _Fused(torch.autograd.Function):
    """Joins values and their two gradients to autograd. Its tensors are the solved clouds, and then the six inputs.

    First derivatives go to those clouds. For higher ones, the general code solves the inputs again.
    """

    @staticmethod
    def forward(ctx: Any, results: tuple[Array, ...], general: General, *tensors: Tensor) -> Tensor:
        ctx.general, (values, *gradients) = general, map(_as_tensor, results)
        ctx.save_for_backward(*gradients, *tensors[2:])
        return values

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
        return None, None, *gradients

    jvp = staticmethod(refuse_forward_mode)


def _has_usual_options(settings: Settings, options: LossSettings) -> bool:
    is_envelope = settings.gradient == "envelope" or options.value == "objective"
    is_plain = settings.method == "auto" and not (options.warm_start or settings.progress)
    is_local = settings.backend != "torch" and not (settings.is_shared or callable(settings.cost))
    # Activation checkpointing needs a repeated call to save the same tensors, even if kernels have arrived meanwhile.
    is_watched = is_tracing() or torch._C._are_functorch_transforms_active() or _saved_tensor_hooks(False) is not None
    return is_envelope and is_plain and is_local and settings.balanced and not is_watched


def _plain_shape(inputs: Sequence[Any]) -> tuple[int, ...] | None:
    """Return the leading dimensions if all inputs are ordinary tensors on one device, each with those or none."""
    x, y, a, b, x_mask, y_mask = inputs
    given = [tensor for tensor in inputs if tensor is not None]
    if x is None or y is None or not all(map(_is_ordinary, given)) or min(x.dim(), y.dim()) < 2:
        return None
    if any(tensor.device != x.device for tensor in given):
        return None
    shape, d = max(x.shape[:-2], y.shape[:-2], key=lambda leading: (math.prod(leading), len(leading))), x.shape[-1]
    for points, weights, mask in (x, a, x_mask), (y, b, y_mask):
        n = points.shape[-2]
        if not points.is_floating_point() or points.shape not in ((*shape, n, d), (n, d), (*[1] * len(shape), n, d)):
            return None
        if weights is not None and (not weights.is_floating_point() or weights.requires_grad):
            return None
        if mask is not None and (mask.dtype != torch.bool or mask.shape != points.shape[:-1]):
            return None
        if not n or (weights is not None and weights.shape not in ((*shape, n), (n,))):
            return None
    return tuple(shape) if d and math.prod(shape) else None


def _is_ordinary(value: Any) -> bool:
    is_tensor = type(value) in (Tensor, torch.nn.Parameter)
    return is_tensor and value.layout == torch.strided and not value.is_nested


def _weights(weights: Tensor | None, mask: Tensor | None, count: int) -> np.ndarray:
    values = np.ones(count) if weights is None else as_array(weights)
    if mask is not None:
        values = np.where(mask.numpy(), values, 0.0)
    return np.ascontiguousarray(values.reshape(-1, count))


def _epsilon(settings: Settings, shape: tuple[int, ...]) -> np.ndarray:
    if isinstance(settings.epsilon, Tensor) and (each := settings.epsilon_of(shape, torch.device("cpu"))) is not None:
        return as_array(each[:, 0])
    return np.array([settings.epsilon or 0.0], np.float64)
