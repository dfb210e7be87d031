"""Checks of single options. Each takes the option's name and value, and raises an error that ends in a remedy."""

import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from ..core.torch_func import is_vmapped, refuse_vmap
from ..geometry.points import NAMED_COSTS


def check_choice(name: str, value: Any, choices: Iterable[str], otherwise: str = "") -> None:
    if not isinstance(value, str) or value not in choices:
        kind = ValueError if isinstance(value, str) else TypeError
        raise kind(f"{name} cannot be {value!r}. Use one of {', '.join(map(repr, choices))}{otherwise}.")


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise TypeError(f"{name} cannot be {value!r}. Use True or False.")


def check_positive(name: str, value: Any, remedy: str, *, finite: bool = True) -> None:
    if not _is_number(value):
        remedy = "It takes no gradient, so pass float(...) of it." if isinstance(value, Tensor) else remedy
        raise TypeError(f"{name} must be a number, got {value!r}. {remedy}")
    if not value > 0 or (finite and value == math.inf):
        raise ValueError(f"{name} must be positive{' and finite' if finite else ''}, got {value!r}. {remedy}")


def check_count(name: str, value: Any, remedy: str) -> None:
    if not _is_number(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}. {remedy}")
    check_positive(name, value, remedy)


def check_epsilon(name: str, value: Any) -> None:
    remedy = "Give it in the units of the cost, or pass None."
    if isinstance(value, Tensor):
        if is_vmapped(value):
            refuse_vmap()
        if value.requires_grad:
            raise TypeError(f"{name} requires grad, but takes no gradient. Pass {name}.detach().")
        if value.is_complex() or value.dtype == torch.bool or not value.numel():
            raise TypeError(f"{name} must hold real numbers, got {value!r}. {remedy}")
        for extreme in value.aminmax():
            check_positive(name, extreme.item(), remedy)
    elif value is not None:
        check_positive(name, value, remedy)


def check_mass(name: str, value: Any) -> None:
    if value is not None:
        check_positive(name, value, "It is the mass to move, of 1 on each side unless weights are given.")


def check_cost(name: str, value: Any) -> None:
    if not callable(value):
        check_choice(name, value, NAMED_COSTS, " or a callable")


def read_rho(name: str, value: Any) -> tuple[float, float]:
    """Return the ρ of the rows and of the columns, which is inf for a hard marginal."""
    if value is None:
        return math.inf, math.inf
    remedy = "Pass None, one penalty in the units of the cost, or a pair; math.inf keeps a side exact."
    pair = value if isinstance(value, tuple | list) else (value, value)
    if len(pair) != 2:
        raise ValueError(f"{name} has {len(pair)} entries: {value!r}. {remedy}")
    for rho in pair:
        check_positive(name, rho, remedy, finite=False)
    return float(pair[0]), float(pair[1])


def _is_number(value: Any, kind: type = Real) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)
