"""The options of a solve, checked once and then passed around as one object."""

import math
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from ..backends import BACKENDS, Backend, backend_kind
from ..core.ranks import ALONE, Ranks, ranks_of
from ..divergences import Divergence, find_divergence
from ..geometry.costs import NAMED_COSTS

CostOption = str | Callable[[Tensor, Tensor], Tensor]
Unbalanced = float | tuple[float, float] | None

# Newton's method takes tens of iterations and stops by itself when it stalls; the plain loop may need all.
MAX_ITER = 10_000
ACCURACY = 0.05


@dataclass(frozen=True, kw_only=True)
class Settings:
    """`solve` explains the fields."""

    divergence: str | Divergence = "chi2"
    epsilon: float | None = None
    cost: CostOption = "half_sqeuclidean"
    tol: float = 1e-3
    max_iter: int = MAX_ITER
    method: str = "auto"
    backend: str = "auto"
    check_finite: bool = True
    unbalanced: Unbalanced = None
    gradient: str = "envelope"
    group: Any = None
    accuracy: float = ACCURACY
    progress: bool = False

    def __post_init__(self) -> None:
        find_divergence(self.divergence)
        if self.epsilon is not None:
            _check_positive("epsilon", self.epsilon, "Give it in the units of the cost, or pass None.")
        remedy = "It is the share by which the cost may exceed exact transport; math.inf asks for none."
        _check_positive("accuracy", self.accuracy, remedy, finite=False)
        if not callable(self.cost):
            check_choice("cost", self.cost, NAMED_COSTS, " or a callable")
        _check_positive("tol", self.tol, "It bounds the marginal error; 1e-3 is the default.")
        if not _is_number(self.max_iter, Integral):
            raise TypeError(f"max_iter must be an integer, got {self.max_iter!r}. Leave it out for {MAX_ITER}.")
        _check_positive("max_iter", self.max_iter, f"Leave it out for {MAX_ITER}.")
        check_choice("method", self.method, ("auto", "sinkhorn"))
        check_choice("backend", self.backend, BACKENDS)
        check_flag("check_finite", self.check_finite)
        check_flag("progress", self.progress)
        check_choice("gradient", self.gradient, ("envelope", "implicit"))
        _penalties(self.unbalanced)
        if self.ranks is not ALONE and self.gradient == "implicit":
            raise ValueError("gradient='implicit' is not supported with group. Use value='objective' instead.")

    @cached_property
    def ranks(self) -> Ranks:
        return ranks_of(self.group)

    def backend_on(self, device: torch.device) -> type[Backend]:
        return backend_kind(self.backend, device, self.phi)

    @property
    def balanced(self) -> bool:
        return min(self.rho) == math.inf

    @property
    def phi(self) -> Divergence:
        return find_divergence(self.divergence)

    @property
    def rho(self) -> tuple[float, float]:
        return _penalties(self.unbalanced)


@dataclass(frozen=True, kw_only=True)
class LossSettings:
    """What a loss makes of its solves; `fdiv_sinkhorn_loss` explains the fields."""

    value: str = "cost"
    debias: bool = False
    reduction: str = "mean"
    warm_start: bool = False
    empty: str = "error"

    def __post_init__(self) -> None:
        check_choice("value", self.value, ("cost", "objective"))
        check_flag("debias", self.debias)
        check_flag("warm_start", self.warm_start)
        check_choice("reduction", self.reduction, ("mean", "sum", "none"))
        check_choice("empty", self.empty, ("error", "ignore"))

    def reduced(self, values: Tensor) -> Tensor:
        return reduced(values, self.reduction)


def reduced(values: Tensor, reduction: str) -> Tensor:
    return values if reduction == "none" else getattr(values, reduction)()


OPTIONS = (*fields(Settings), *fields(LossSettings))


def read_options(given: Mapping[str, Any]) -> tuple[Settings, LossSettings]:
    """Check the options among `given`. The rest take their defaults."""
    solver, loss = (
        {each.name: given[each.name] for each in fields(kind) if each.name in given}
        for kind in (Settings, LossSettings)
    )
    return Settings(**solver), LossSettings(**loss)


def add_defaults(module: Any, names: Container[str] | None = None) -> None:
    """Give a module that an earlier release pickled the options that it lacks, of all or of these `names`."""
    for option in OPTIONS:
        if (names is None or option.name in names) and not hasattr(module, option.name):
            setattr(module, option.name, option.default)


def agree_on_options(given: Mapping[str, Any], like: Any) -> tuple[Settings, LossSettings]:
    """`read_options` on all ranks of the group together. `like` is an input, for its device."""
    with ranks_of(given["group"]).together(like) as facts:
        settings, loss = read_options(given)
        cost = "a callable" if callable(settings.cost) else settings.cost
        stopping = settings.tol, settings.accuracy, settings.max_iter, settings.method, settings.check_finite
        facts["the options"] = repr(settings.phi), settings.epsilon, settings.rho, cost, *stopping, loss
    return settings, loss


def check_choice(name: str, value: Any, choices: Iterable[str], otherwise: str = "") -> None:
    if not isinstance(value, str) or value not in choices:
        kind = ValueError if isinstance(value, str) else TypeError
        raise kind(f"{name} cannot be {value!r}. Use one of {', '.join(map(repr, choices))}{otherwise}.")


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise TypeError(f"{name} cannot be {value!r}. Use True or False.")


def _is_number(value: Any, kind: type = Real) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _check_positive(name: str, value: Any, remedy: str, *, finite: bool = True) -> None:
    if not _is_number(value):
        remedy = "It takes no gradient, so pass float(...) of it." if isinstance(value, Tensor) else remedy
        raise TypeError(f"{name} must be a number, got {value!r}. {remedy}")
    if not value > 0 or (finite and value == math.inf):
        raise ValueError(f"{name} must be positive{' and finite' if finite else ''}, got {value!r}. {remedy}")


def _penalties(unbalanced: Any) -> tuple[float, float]:
    if unbalanced is None:
        return math.inf, math.inf
    remedy = "Pass None, one penalty in the units of the cost, or a pair; math.inf keeps a side exact."
    pair = unbalanced if isinstance(unbalanced, tuple | list) else (unbalanced, unbalanced)
    if len(pair) != 2:
        raise ValueError(f"unbalanced has {len(pair)} entries: {unbalanced!r}. {remedy}")
    for rho in pair:
        _check_positive("unbalanced", rho, remedy, finite=False)
    return float(pair[0]), float(pair[1])
