"""`FDivSinkhornLoss`, the transport loss as a module."""

from copy import deepcopy
from typing import TYPE_CHECKING, Any

from torch import Tensor, nn

from ..core.torch_func import outside_compile
from ..divergences import Divergence
from ..frontend import custom_op
from ..frontend.arrays import accepts_arrays
from ..frontend.chunks import WarmStartCache
from ..frontend.clouds import Marginals, read_clouds
from ..frontend.settings import (
    ACCURACY,
    MAX_ITER,
    OPTIONS,
    CostOption,
    Epsilon,
    Unbalanced,
    add_defaults,
    agree_on_options,
    read_options,
)
from ..solution import Solution, solution_of_clouds


class FDivSinkhornLoss(nn.Module):
    """The transport cost Σ C_ij π_ij between two clouds, with the optimal plan π detached.

    The options are those of `fdiv_sinkhorn_loss`. Each is an attribute that may be assigned, as a schedule
    does with `epsilon`. A `cost` that is a module becomes a submodule, so its parameters are trained and saved.

    Args:
        warm_start: Start from the previous call's potentials when they help. The answer stays within `tol`.
            It saves time when the same large cloud moves a little at each step, and costs time on new samples.

    Shape:
        - x (..., n, d) and y (..., m, d); a and x_mask (..., n); b and y_mask (..., m).
        - Packed: x (N, d) and y (M, d); a and x_batch (N,); b and y_batch (M,). The leading dimension is the items.
        - Output: a scalar, or (...) with reduction="none".
    """

    def __init__(
        self,
        divergence: str | Divergence = "chi2",
        epsilon: Epsilon = None,
        *,
        cost: CostOption = "half_sqeuclidean",
        tol: float = 1e-3,
        max_iter: int = MAX_ITER,
        method: str = "auto",
        backend: str = "auto",
        check_finite: bool = True,
        unbalanced: Unbalanced = None,
        gradient: str = "envelope",
        group: Any = None,
        accuracy: float = ACCURACY,
        progress: bool = False,
        mass: float | None = None,
        value: str = "cost",
        debias: bool = False,
        warm_start: bool = False,
        reduction: str = "mean",
        empty: str = "error",
    ) -> None:
        super().__init__()
        given = locals()
        for option in OPTIONS:
            setattr(self, option.name, given[option.name])
        self._memory: WarmStartCache = {}  # pickles hold this attribute under this name
        read_options(self._given)

    def forward(
        self,
        x: Tensor,
        y: Tensor,
        a: Tensor | None = None,
        b: Tensor | None = None,
        *,
        x_mask: Tensor | None = None,
        y_mask: Tensor | None = None,
        x_batch: Tensor | None = None,
        y_batch: Tensor | None = None,
    ) -> Tensor:
        cache = self._memory if self.warm_start else None
        return custom_op.loss((x, y, a, b, x_mask, y_mask), (x_batch, y_batch), self._given, cache)

    @outside_compile
    @accepts_arrays
    def solve(
        self,
        x: Tensor,
        y: Tensor,
        a: Tensor | None = None,
        b: Tensor | None = None,
        *,
        x_mask: Tensor | None = None,
        y_mask: Tensor | None = None,
    ) -> Solution:
        """Return the `Solution` between x and y under this module's options."""
        settings, _ = agree_on_options(self._given, x)
        cache = self._memory if self.warm_start else None
        return solution_of_clouds(read_clouds(x, y, Marginals(a, b, x_mask, y_mask), settings), cache)

    def extra_repr(self) -> str:
        defaults = {option.name: option.default for option in OPTIONS[2:]}
        shown = {name: value for name, value in self._given.items() if name not in defaults or value != defaults[name]}
        return ", ".join(f"{name}={value!r}" for name, value in shown.items() if not isinstance(value, nn.Module))

    if TYPE_CHECKING:  # the options are set by name, so a type checker would take them for tensors or modules

        def __getattr__(self, name: str) -> Any: ...

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "cost":  # or torch would let only another module replace a module
            self._modules.pop(name, None)
        super().__setattr__(name, value)

    def __getstate__(self) -> dict:
        """Leave out the warm-start cache, so that copies and pickles hold none of the solver's private objects."""
        return {**self.__dict__, "_memory": {}}

    def __setstate__(self, state: dict) -> None:
        super().__setstate__({**state, "_memory": {}})
        add_defaults(self)

    def __deepcopy__(self, memo: dict) -> "FDivSinkhornLoss":
        """Copy everything but the process group, which cannot be copied and is shared instead."""
        clone = memo[id(self)] = type(self).__new__(type(self))
        memo[id(self.group)] = self.group
        clone.__setstate__(deepcopy(self.__getstate__(), memo))
        return clone

    @property
    def _given(self) -> dict[str, Any]:
        return {option.name: getattr(self, option.name) for option in OPTIONS}
