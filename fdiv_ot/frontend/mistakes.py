"""Recognise common mistakes, such as the habits of other libraries, and report each with its remedy."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..core.errors import warn

Shape = tuple[int, ...]


@contextmanager
def named_mistakes(*arguments: Any) -> Iterator[None]:
    """Reword an error from the block if the `arguments`, (x, y, a, b) or (C, a, b), show a known mistake."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if message := _ragged_message(arguments) or _order_message(list(map(_shape, arguments))):
            raise type(error)(message) from None
        raise


def _ragged_message(arguments: tuple[Any, ...]) -> str | None:
    """Return the message for a list of clouds or a nested tensor in place of x or y, if there is one."""
    for name, value in zip("xy", arguments if len(arguments) == 4 else (), strict=False):
        is_list = isinstance(value, list | tuple) and value and all(map(_is_cloud, value))
        if is_list or getattr(value, "is_nested", False):
            return (
                f"{name} is a list of clouds, but must be one tensor. Pad them, and pass {name}_mask too:\n"
                f"    {name} = torch.nn.utils.rnn.pad_sequence(clouds, batch_first=True)\n"
                f"    {name}_mask = torch.stack([torch.arange({name}.shape[1]) < len(c) for c in clouds])"
                f".to({name}.device)"
            )
    return None


def _is_cloud(value: Any) -> bool:
    is_rows = isinstance(value, list | tuple) and all(isinstance(each, list | tuple) for each in value)
    return is_rows or getattr(value, "ndim", 0) == 2


def warn_of_indices_as_weights(x: Any, y: Any, a: Any, b: Any) -> None:
    """Warn if all the weights that a loss was given look like the item indices of packed clouds."""
    given = [(points, weights) for points, weights in ((x, a), (y, b)) if weights is not None]
    if given and all(_are_indices(*side) for side in given):
        warn(
            "The third and fourth arguments are read as the weights a and b, but look like each point's item. "
            "For packed clouds, pass them as x_batch=... and y_batch=.... If they are weights, pass them as floats.",
            UserWarning,
        )


def _are_indices(points: Any, values: Any) -> bool:
    """Return whether the values are sorted integers from 0 that skip none and repeat some, one for each point."""
    if not isinstance(values, Tensor) or values.is_floating_point() or values.dtype == torch.bool:
        return False
    if len(_shape(points)) != 2 or values.shape != _shape(points)[:1] or len(values) < 2 or values.is_complex():
        return False
    steps = values.long().diff()
    return bool((values[0] == 0) & (steps.amin() == 0) & (steps.amax() <= 1))


def _order_message(shapes: list[Shape]) -> str | None:
    """Return the message for arguments in the order of POT or GeomLoss, if their shapes suggest that."""
    first, second, third, *fourth = shapes
    if first and second and not any(fourth) and third[-2:] == (first[-1], second[-1]) and len(third) > len(first):
        return (
            "The arguments look like POT's (a, b, C): two sets of weights, and then a cost matrix. "
            "Call solve_cost(C, a, b), or give a loss the points first, as (x, y, a, b)."
        )
    if fourth and _are_weights(first, second) and _are_weights(third, fourth[0]) and second[-1] == fourth[0][-1]:
        return "The arguments look like GeomLoss's (a, x, b, y). Pass the points first, as (x, y, a, b)."
    return None


def _shape(value: Any) -> Shape:
    return () if getattr(value, "is_nested", False) else tuple(getattr(value, "shape", ()))


def _are_weights(weights: Shape, points: Shape) -> bool:
    return len(points) >= 2 and weights in (points[:-1], (*points[:-1], 1))


def refusing_fixed_matrix(cost: Callable[[Tensor, Tensor], Tensor]) -> Callable[[Tensor, Tensor], Tensor]:
    """Wrap a callable cost so that it raises if it ignores its arguments, which would make debiasing meaningless."""
    first: list[Tensor] = []

    def checked(x: Tensor, y: Tensor) -> Tensor:
        values = cost(x, y)
        if not isinstance(values, Tensor) or values.dim() < 2:
            return values
        if not first:
            first.append(values.detach())
        elif _is_fixed(cost, x, y, values, first[0]):
            raise ValueError(
                "cost ignores its arguments, but debias=True needs cost(x, x) and cost(y, y) too. "
                "Compute it from the points that it is given, or leave debias out."
            )
        return values

    return checked


def _is_fixed(cost: Callable[[Tensor, Tensor], Tensor], x: Tensor, y: Tensor, values: Tensor, first: Tensor) -> bool:
    """Return whether `cost` has given its `first` matrix again, and also does so for the rows in another order.

    A matrix whose rows are all the same, as that of an untrained cost may be, proves nothing.
    """
    if not torch.equal(values, first) or torch.equal(values, values.roll(1, -2)):
        return False
    with torch.no_grad():
        return torch.equal(cost(x.roll(1, -2), y), values)
