"""The options of a solve and of a loss, each declared once with its default and its check.

To add an option, declare it here and add it to the signatures of the public entry points that take it.
`tests/test_options.py` names every one that you have missed. The module's attributes, its pickles, the comparison
between ranks and the schema of the operator for `torch.compile` all follow from the declaration.
"""

import math
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ..backends import BACKENDS, Backend, backend_kind
from ..backends.background import Kernels
from ..core.penalty import MarginalPenalty, penalty_of
from ..core.ranks import ALONE, Ranks, ranks_of
from ..divergences import Divergence, find_divergence
from ..geometry.cost import Cost
from .option_checks import (
    check_choice,
    check_cost,
    check_count,
    check_epsilon,
    check_flag,
    check_mass,
    check_positive,
    read_rho,
)

CostOption = str | Callable[[Tensor, Tensor], Tensor]
Epsilon = float | Tensor | None
Unbalanced = float | tuple[float, float] | None

# Newton's method takes tens of iterations, and stops by itself when it stalls. Sinkhorn's loop may need this many.
MAX_ITER = 10_000
ACCURACY = 0.05
ACCURACY_REMEDY = "It is the share by which the cost may exceed exact transport; math.inf asks for none."


def option(default: Any, check: Callable[[str, Any], object], compared: Callable[[Any], Any] | None = repr) -> Any:
    """Declare an option. `check(name, value)` raises if a value is wrong.

    The ranks of a group must agree in `compared(value)`. With None, each may choose for itself.
    """
    return field(default=default, metadata={"check": check, "compared": compared})


def one_of(*choices: str) -> Callable[[str, Any], None]:
    return partial(check_choice, choices=choices)


def _checked(options: Any) -> None:
    for each in fields(options):
        each.metadata["check"](each.name, getattr(options, each.name))


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of a solve. The docstring of `solve` explains them."""

    divergence: str | Divergence = option("chi2", lambda _, value: find_divergence(value), find_divergence)
    epsilon: Epsilon = option(
        None, check_epsilon, lambda value: str(value.tolist() if isinstance(value, Tensor) else value)
    )
    cost: CostOption = option("half_sqeuclidean", check_cost, lambda cost: "a callable" if callable(cost) else cost)
    tol: float = option(1e-3, partial(check_positive, remedy="It bounds the marginal error; 1e-3 is the default."))
    max_iter: int = option(MAX_ITER, partial(check_count, remedy=f"Leave it out for {MAX_ITER}."))
    method: str = option("auto", one_of("auto", "sinkhorn"))
    backend: str = option("auto", one_of(*BACKENDS), compared=None)
    check_finite: bool = option(True, check_flag)
    unbalanced: Unbalanced = option(None, read_rho, partial(read_rho, "unbalanced"))
    gradient: str = option("envelope", one_of("envelope", "implicit"), compared=None)
    group: Any = option(None, lambda _, group: ranks_of(group), compared=None)
    accuracy: float = option(ACCURACY, partial(check_positive, remedy=ACCURACY_REMEDY, finite=False))
    progress: bool = option(False, check_flag, compared=None)
    mass: float | None = option(None, check_mass)

    def __post_init__(self) -> None:
        _checked(self)
        if self.is_shared and self.gradient == "implicit":
            raise ValueError("gradient='implicit' is not supported with group. Use value='objective' instead.")
        if self.mass is not None:
            others = {"unbalanced": min(self.rho) < math.inf, "group": self.is_shared, "method": self.method != "auto"}
            for name in filter(others.get, others):
                raise ValueError(f"mass is not supported together with {name}. Leave one of them out.")

    @cached_property
    def ranks(self) -> Ranks:
        return ranks_of(self.group)

    @property
    def is_shared(self) -> bool:
        """Whether several processes solve each problem together."""
        return self.ranks is not ALONE

    def epsilon_of(self, shape: tuple[int, ...], device: torch.device) -> Tensor | None:
        """Return the given ε (B, 1) of each item of a batch with the leading dimensions `shape`, if there is one."""
        if self.epsilon is None:
            return None
        if not isinstance(self.epsilon, Tensor):
            return torch.full((math.prod(shape), 1), float(self.epsilon), dtype=torch.float64, device=device)
        sizes = zip(reversed(self.epsilon.shape), reversed(shape), strict=False)
        if self.epsilon.dim() > len(shape) or any(size not in (1, wanted) for size, wanted in sizes):
            raise ValueError(
                f"epsilon has shape {tuple(self.epsilon.shape)}, but the leading dimensions are {shape}. "
                "Pass one number, or one for each item."
            )
        return self.epsilon.to(device).expand(shape).reshape(-1, 1).to(torch.float64, copy=True).contiguous()

    def backend_on(self, device: torch.device) -> type[Backend]:
        return backend_kind(self.backend, device, self.phi)

    def background_kernels(self, cost: Cost) -> Kernels | None:
        """Return the CPU kernels that a cost needs, if torch may stand in while they are built."""
        if self.backend != "auto" or self.is_shared or self.backend_on(cost.tensors[0].device).name != "numba":
            return None
        if cost.pattern is not None:
            return None
        if cost.coordinates is None:
            return Kernels(self.phi.name, float(self.tol), None, None)
        name = "half_sqeuclidean" if cost.is_quadratic else str(self.cost)  # The cosine cost has added two axes.
        return Kernels(self.phi.name, float(self.tol), name, cost.coordinates[0].shape[2])

    @property
    def balanced(self) -> bool:
        return min(self.rho) == math.inf and self.mass is None

    @property
    def phi(self) -> Divergence:
        return find_divergence(self.divergence)

    @property
    def rho(self) -> tuple[float, float]:
        return read_rho("unbalanced", self.unbalanced)

    @property
    def penalties(self) -> tuple[MarginalPenalty, MarginalPenalty]:
        rows, columns = self.rho
        return penalty_of(rows), penalty_of(columns)


@dataclass(frozen=True, kw_only=True)
class LossSettings:
    """The options that turn solves into a loss. The docstring of `fdiv_sinkhorn_loss` explains them."""

    value: str = option("cost", one_of("cost", "objective"))
    debias: bool = option(False, check_flag)
    reduction: str = option("mean", one_of("mean", "sum", "none"))
    warm_start: bool = option(False, check_flag)
    empty: str = option("error", one_of("error", "ignore"))

    def __post_init__(self) -> None:
        _checked(self)

    def reduced(self, values: Tensor) -> Tensor:
        return reduced(values, self.reduction)


def reduced(values: Tensor, reduction: str) -> Tensor:
    return values if reduction == "none" else getattr(values, reduction)()


OPTIONS = (*fields(Settings), *fields(LossSettings))


def read_options(given: Mapping[str, Any]) -> tuple[Settings, LossSettings]:
    """Check the options among `given`, which may hold other names too. Those that it lacks take their defaults."""
    solver, loss = (
        {each.name: given[each.name] for each in fields(kind) if each.name in given}
        for kind in (Settings, LossSettings)
    )
    if solver.get("mass") is not None and loss.get("debias"):
        raise ValueError("mass is not supported together with debias, whose other terms would be 0. Leave debias out.")
    return Settings(**solver), LossSettings(**loss)


def read_outer_options(given: Mapping[str, Any], default_steps: int) -> Settings:
    """Check the options of an outer loop, and return those of its linear problems, which have their own `max_iter`."""
    check_count("max_iter", given["max_iter"], f"Leave it out for {default_steps}.")
    return read_options({name: value for name, value in given.items() if name != "max_iter"})[0]


def add_defaults(module: Any, names: Container[str] | None = None) -> None:
    """Give a module that an earlier release pickled the options that it lacks, of all or of these `names`."""
    for each in OPTIONS:
        if (names is None or each.name in names) and not hasattr(module, each.name):
            setattr(module, each.name, each.default)


def agree_on_options(given: Mapping[str, Any], like: Any) -> tuple[Settings, LossSettings]:
    """Call `read_options` on all ranks of the group, and raise on all if they differ. `like` gives the device."""
    with ranks_of(given["group"]).together(like) as facts:
        settings, loss = read_options(given)
        if settings.is_shared:
            values = vars(settings) | vars(loss)
            compared = ((each.name, each.metadata["compared"]) for each in OPTIONS)
            facts["the options"] = ", ".join(f"{name}={form(values[name])}" for name, form in compared if form)
    return settings, loss
