"""The vocabulary of formulas that every backend shares.

A formula is a plain function that uses `+ - * /`, `< <= > >=`, `abs` and the names below. On the vectors of a kernel
there is no `**`, `==` or `!=`: write a power as a product, and a root with `sqrt`, or with `exp` and `log`.

As written, a formula runs on tensors. A compiled backend calls `bind` to get a copy in which those names mean its own
operations.
"""

from collections.abc import Callable, Mapping
from types import FunctionType
from typing import Any

import torch
from torch import clamp_max as minimum  # unlike torch.minimum, these take a plain number second
from torch import clamp_min as maximum
from torch import exp, expm1, log, log1p, sqrt

__all__ = ["Several", "Values", "constant", "maximum", "minimum", "power", "where"]
__all__ += ["exp", "expm1", "log", "log1p", "sqrt"]

Values = Any  # tensors, or whatever a compiled backend has in their place
Several = tuple[Values, ...]

where: Callable[..., Values] = torch.where


def constant(value: float, like: Values) -> Values:
    """Return `value` in the shape and type of `like`."""
    return 0 * like + value


def power(base: Values, exponent: Values) -> Values:
    """Raise a positive number to a power. Numba has this for single numbers only, and not for its vectors."""
    return base**exponent


def bind(function: Callable[..., Any], names: Mapping[str, Any], wrap: Callable[[FunctionType], Any]) -> FunctionType:
    """Copy `function` so that it sees `names` in place of its own globals.

    The plain functions that it calls are copied likewise and passed through `wrap`, a compiler.
    """
    wrapped: dict[FunctionType, Any] = {}

    def copy(original: Any) -> FunctionType:
        scope = {**original.__globals__, **names}
        for name in original.__code__.co_names:
            if isinstance(value := scope.get(name), FunctionType):
                scope[name] = wrapped[value] = wrapped.get(value) or wrap(copy(value))
        clone = FunctionType(original.__code__, scope, original.__name__)
        clone.__qualname__, clone.__dict__ = original.__qualname__, dict(vars(original))
        return clone

    return copy(function)


def for_divergence(formula: Callable[..., Any], phi: Any) -> FunctionType:
    """Return a copy of a formula that runs on tensors, with its global `phi` set to this divergence."""
    return bind(formula, {"phi": phi}, lambda helper: helper)
