"""Work around what some devices lack: float64 on Apple's MPS, and a few deterministic operations on CUDA."""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

WITHOUT_FLOAT64 = ("mps",)


def lacks_float64(value: Any) -> bool:
    return isinstance(value, Tensor) and value.device.type in WITHOUT_FLOAT64


def via_cpu(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a function run on the CPU if all its tensors are on a device without float64, and move its results back."""

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        tensors = [value for value in (*arguments, *keywords.values()) if isinstance(value, Tensor)]
        if not (tensors and all(map(lacks_float64, tensors))):
            return function(*arguments, **keywords)
        result: Any = function(*map(_on_cpu, arguments), **{name: _on_cpu(value) for name, value in keywords.items()})
        device = tensors[0].device
        if isinstance(result, Tensor):
            return result.to(device)
        return type(result)(*(part if part is None else part.to(device) for part in result))

    return call


def on_device(cost: Callable[[Tensor, Tensor], Tensor], device: torch.device) -> Callable[[Tensor, Tensor], Tensor]:
    """Wrap a callable cost so that it takes and returns CPU tensors, but runs on `device`, where its parameters are."""
    return lambda x, y: _on_cpu(cost(x.to(device), y.to(device)))


def _on_cpu(value: Any) -> Any:
    return value.cpu() if isinstance(value, Tensor) else value


def picked(values: Tensor, places: Tensor) -> Tensor:
    """Index the flattened values, like `Tensor.take`, whose backward pass CUDA refuses in deterministic mode."""
    return values.flatten().index_select(0, places)


def running_sum(values: Tensor) -> Tensor:
    """Return the cumulative sum along the last dimension.

    CUDA refuses `cumsum` in deterministic mode, so a Hillis-Steele scan takes its place there.
    """
    if not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(-1)
    for power in range((values.shape[-1] - 1).bit_length()):
        values = values + pad(values[..., : -(2**power)], (2**power, 0))
    return values


def median(values: Tensor) -> Tensor:
    """Return the lower median of each row of `values` (B, n), ignoring NaN, as (B, 1).

    CUDA refuses `nanmedian` in deterministic mode, so the rows are sorted there.
    """
    if not torch.are_deterministic_algorithms_enabled():
        return values.nanmedian(1, True).values
    count = (values <= math.inf).sum(1, True)
    return values.sort(1).values.gather(1, (count - 1).clamp_min(0) // 2)
