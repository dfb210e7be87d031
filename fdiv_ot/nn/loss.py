"""The loss as a module."""

from dataclasses import fields
from typing import Any

from torch import Tensor, nn

from ..api import outside_compile
from ..divergences import Divergence
from ..inputs import Marginals, point_batch
from ..loss import Memory, loss_of, remembered
from ..ranks import ranks_of
from ..settings import MAX_ITER, CostOption, LossSettings, Settings, Unbalanced, check_flag
from ..solution import Solution, solution_of


class FDivSinkhornLoss(nn.Module):
    """The transport cost Σ C_ij π_ij between two clouds, with the optimal plan π detached.

    The options are those of `fdiv_sinkhorn_loss`. Each is an attribute that may be assigned, as a schedule
    does with `epsilon`. A `cost` that is a module becomes a submodule, so its parameters are trained and saved.

    Args:
        warm_start: Start from the previous call's potentials when they help. The answer stays within `tol`.

    Shape:
        - x (..., n, d) and y (..., m, d); a and x_mask (..., n); b and y_mask (..., m).
        - Output: a scalar, or (...) with reduction="none".
    """

    def __init__(
        self,
        divergence: str | Divergence = "chi2",
        epsilon: float | None = None,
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
        value: str = "cost",
        debias: bool = False,
        warm_start: bool = False,
        reduction: str = "mean",
    ) -> None:
        super().__init__()
        self.divergence, self.epsilon, self.cost = divergence, epsilon, cost
        self.tol, self.max_iter, self.method, self.backend = tol, max_iter, method, backend
        self.check_finite, self.unbalanced, self.gradient, self.group = (check_finite, unbalanced, gradient, group)
        self.value, self.debias, self.warm_start, self.reduction = value, debias, warm_start, reduction
        self._memory: Memory = {}
        self._checked()

    @outside_compile
    def forward(
        self,
        x: Tensor,
        y: Tensor,
        a: Tensor | None = None,
        b: Tensor | None = None,
        *,
        x_mask: Tensor | None = None,
        y_mask: Tensor | None = None,
    ) -> Tensor:
        settings, options, memory = self._options()
        return loss_of(point_batch(x, y, Marginals(a, b, x_mask, y_mask), settings), settings, options, memory)

    @outside_compile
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
        """The `Solution` between x and y under this module's options."""
        settings, _, memory = self._options()
        batch = point_batch(x, y, Marginals(a, b, x_mask, y_mask), settings)
        return solution_of(remembered(batch, settings, memory))

    def extra_repr(self) -> str:
        shown = {"divergence": self.divergence, "epsilon": self.epsilon}
        for option in (*fields(Settings), *fields(LossSettings)):
            value = getattr(self, option.name)
            if value != option.default and not isinstance(value, nn.Module):
                shown[option.name] = value
        shown |= {"warm_start": True} if self.warm_start else {}
        return ", ".join(f"{name}={value!r}" for name, value in shown.items())

    def __getstate__(self) -> dict:
        """Copies and pickles start cold, so that what is saved holds none of the solver's insides."""
        return {**self.__dict__, "_memory": {}}

    def _options(self) -> tuple[Settings, LossSettings, Memory | None]:
        with ranks_of(self.group).together() as facts:
            settings, options = self._checked()
            facts["debias or warm_start"] = self.debias, self.warm_start
        return settings, options, self._memory if self.warm_start else None

    def _checked(self) -> tuple[Settings, LossSettings]:
        check_flag("warm_start", self.warm_start)
        settings = Settings(*(getattr(self, option.name) for option in fields(Settings)))
        return settings, LossSettings(self.value, self.debias, self.reduction)
