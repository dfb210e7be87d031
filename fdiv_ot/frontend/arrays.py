"""Convert NumPy arrays and nested lists of numbers to tensors, at the public entry points."""

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

CONVERTED = np.ndarray, list, tuple


def accepts_arrays(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let a function take an array or a nested list for each parameter that is annotated as a tensor."""
    parameters = inspect.signature(function).parameters
    names = {name for name, each in parameters.items() if each.annotation in (Tensor, Tensor | None)}

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Result:
        positional = dict(zip(parameters, arguments, strict=False))
        tensors = as_tensors({name: value for name, value in (positional | keywords).items() if name in names})
        arguments = (*(tensors.get(name, value) for name, value in positional.items()), *arguments[len(positional) :])
        return function(*arguments, **{name: tensors.get(name, value) for name, value in keywords.items()})

    return call


def as_tensors(given: Mapping[str, Any]) -> dict[str, Any]:
    """Convert the arrays and lists among the named arguments, on the device of the first tensor.

    Python's floats become float64 if another argument is, and torch's default dtype otherwise.
    """
    if not any(isinstance(value, CONVERTED) for value in given.values()):
        return dict(given)
    device = next((value.device for value in given.values() if isinstance(value, Tensor)), None)
    is_double = any(str(getattr(value, "dtype", "")).endswith("float64") for value in given.values())
    floats = torch.float64 if is_double else torch.get_default_dtype()
    return {
        name: _converted(name, value, floats, device) if isinstance(value, CONVERTED) else value
        for name, value in given.items()
    }


def _converted(name: str, value: Any, floats: torch.dtype, device: torch.device | None) -> Any:
    """Return a tensor with the value's numbers. A list of clouds of unequal size is left for the checks to name."""
    is_array = isinstance(value, np.ndarray)
    if not is_array and _holds_tensors(value):  # stacking keeps their gradients
        parts = [each if isinstance(each, Tensor) else _converted(name, each, floats, device) for each in value]
        fits = all(isinstance(each, Tensor) and each.shape == parts[0].shape for each in parts)
        return torch.stack(parts) if fits else value
    if np.ma.is_masked(value):
        raise TypeError(f"{name} is a masked array. Pass {name}.filled(0), and mark the real points with a mask.")
    try:
        array = np.asarray(value)
    except ValueError:  # its rows differ in length
        return value
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got the dtype {array.dtype}. Convert it first.")
    # torch has no arithmetic on wide unsigned integers, and no long double. The copy is also in native byte order.
    kind = {"b": "?", "i": "i8", "u": "i8", "f": f"f{min(array.itemsize, 8)}"}[array.dtype.kind]
    tensor = torch.from_numpy(np.array(array, kind, order="C"))
    return tensor.to(device, floats if tensor.is_floating_point() and not is_array else tensor.dtype)


def _holds_tensors(value: Any) -> bool:
    """Return whether a nested list holds tensors. Its first entries tell, so a long list of numbers is not searched."""
    while isinstance(value, list | tuple) and value:
        value = value[0]
    return isinstance(value, Tensor)
