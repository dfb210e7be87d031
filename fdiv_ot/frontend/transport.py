"""Join a solved batch to autograd, and warn of the items that did not converge."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..autograd.envelope import Objective
from ..autograd.implicit import Implicit
from ..autograd.model import Model, change
from ..core.autodiff import opaque
from ..core.errors import describe_item, warn
from ..core.records import Entries
from ..solver.diagnosis import explanation
from ..solver.optimum import Optimum
from ..solver.stats import Stats, stats_of
from ..solver.warm import WarmStart
from .batch import Batch, Frame
from .settings import Settings


class ConvergenceFailure(NamedTuple):
    """A summary of the items of one solve that did not converge."""

    error: float  # the worst item's marginal error; it comes first, so that failures compare by it
    item: int  # the worst item's index in the whole batch
    reason: str  # the end of the warning about that item
    items: int  # how many items did not converge


@dataclass(frozen=True)
class Transport:
    """A solved batch. Its values are flat, float64, in the solver's order, and differentiable."""

    batch: Batch
    settings: Settings
    optimum: Optimum
    start: WarmStart  # what a later solve can start from

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        """The tensors that the results are differentiable in: a, b and `Cost.tensors`."""
        return self.batch.x.weights, self.batch.y.weights, *self.batch.cost.tensors

    @property
    def is_implicit(self) -> bool:
        return self.settings.gradient == "implicit"

    @cached_property
    def objective(self) -> Tensor:
        """The regularised objective OT(a, b), (B,)."""
        return Objective(self.optimum, self._has_zero_weights)(*self.inputs)[0]

    @property
    def cost(self) -> Tensor:
        """The transport cost <C, π>, (B,). With gradient="envelope" it carries the objective's derivatives."""
        return self._implicit[0] if self.is_implicit else self.optimum.cost + change(self.objective)

    @property
    def potentials(self) -> tuple[Tensor, ...]:
        """The potentials f (B, n) and g (B, m). They are detached unless gradient="implicit"."""
        return self._implicit[1:] if self.is_implicit else (self.optimum.iterate.f, self.optimum.iterate.g)

    @property
    def entries(self) -> Entries:
        return opaque(lambda: self.optimum.entries)

    @property
    def stats(self) -> Stats:
        return stats_of(self.optimum)

    def failure(self, first: int = 0) -> ConvergenceFailure | None:
        """Describe the items that did not converge, if there are any. Items are numbered from `first`."""
        optimum = self.optimum
        if optimum.all_converged:
            return None
        errors = optimum.residuals.error[:, 0].masked_fill(optimum.converged, -1)
        worst = int(errors.argmax())
        reason = explanation(optimum, worst, self.settings.method, self.settings.max_iter)
        return ConvergenceFailure(float(errors[worst]), first + worst, reason, int((~optimum.converged).sum()))

    def plan_values(self) -> Tensor:
        """Return the masses π_ij of the `entries`, (E,). They are detached unless gradient="implicit"."""
        optimum, entries = self.optimum, self.entries
        if self.is_implicit:
            return Model.of(optimum, *self.inputs).plan(*map(change, self.potentials))
        weights = optimum.problem.a[entries.item, entries.row] * optimum.problem.b[entries.item, entries.column]
        return weights * optimum.problem.divergence.density(entries.t)

    def dense_plan(self) -> Tensor:
        """Return π as a dense tensor (B, n, m)."""
        values = self.plan_values()
        return values.new_zeros(self.batch.cost.shape).index_put(self.optimum.entries[:3], values)

    @cached_property
    def _implicit(self) -> tuple[Tensor, ...]:
        return Implicit(self.optimum, self._has_zero_weights)(*self.inputs)

    @property
    def _has_zero_weights(self) -> bool:
        """Whether weights that require a gradient are zero on a real point, where some derivatives are unsupported."""
        return any(side.weights.requires_grad and side.has_real_zeros() for side in (self.batch.x, self.batch.y))


def warn_unconverged(failures: list[ConvergenceFailure | None], frame: Frame) -> None:
    """Issue one warning for the failures of all chunks of a batch. It names the worst item."""
    if found := [failure for failure in failures if failure]:
        worst = max(found)
        where = describe_item(torch.arange(frame.items) == worst.item, frame.shape)
        count = f" for {sum(each.items for each in found)} of {frame.items} items; the worst is" if where else ""
        warn(f"The solver did not converge{count}{where}: {worst.reason}")
