"""Habits from other libraries, and other mistakes that people make, each named with its remedy."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

Shape = tuple[int, ...]


@contextmanager
def named_mistakes(*arguments: Any) -> Iterator[None]:
    """If the block refuses these positional arguments, (x, y, a, b) or (C, a, b), and the cause is known, say that."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if message := _ragged(arguments) or _other_order(list(map(_shape, arguments))):
            raise type(error)(message) from None
        raise


def _ragged(arguments: tuple[Any, ...]) -> str | None:
    for name, value in zip("xy", arguments if len(arguments) == 4 else (), strict=False):
        is_list = isinstance(value, list | tuple) and value and all(getattr(each, "ndim", 0) == 2 for each in value)
        if is_list or getattr(value, "is_nested", False):
            return (
                f"{name} is a list of clouds, but must be one tensor. Pad them, and pass {name}_mask too:\n"
                f"    {name} = torch.nn.utils.rnn.pad_sequence(clouds, batch_first=True)\n"
                f"    {name}_mask = torch.stack([torch.arange({name}.shape[1]) < len(c) for c in clouds])"
                f".to({name}.device)"
            )
    return None


def _other_order(shapes: list[Shape]) -> str | None:
    first, second, third, *fourth = shapes
    if first and second and not any(fourth) and third[-2:] == (first[-1], second[-1]) and len(third) > len(first):
        return (
            "The arguments look like POT's (a, b, C): two sets of weights, and then a cost matrix. "
            "Call solve_cost(C, a, b), or give a loss the points first, as (x, y, a, b)."
        )
    if fourth and _weighs(first, second) and _weighs(third, fourth[0]) and second[-1] == fourth[0][-1]:
        return "The arguments look like GeomLoss's (a, x, b, y). Pass the points first, as (x, y, a, b)."
    return None


def _shape(value: Any) -> Shape:
    return () if getattr(value, "is_nested", False) else tuple(getattr(value, "shape", ()))


def _weighs(weights: Shape, points: Shape) -> bool:
    return len(points) >= 2 and weights in (points[:-1], (*points[:-1], 1))


def heeding(cost: Callable[[Tensor, Tensor], Tensor]) -> Callable[[Tensor, Tensor], Tensor]:
    """For debiasing: `cost`, refused if it gives its first matrix again, also for the points in another order."""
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
    """A matrix whose rows are all the same, as that of an untrained cost may be, proves nothing."""
    if not torch.equal(values, first) or torch.equal(values, values.roll(1, -2)):
        return False
    with torch.no_grad():
        return torch.equal(cost(x.roll(1, -2), y), values)
