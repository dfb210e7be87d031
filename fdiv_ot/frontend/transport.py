"""A solved batch, joined to autograd, and the warning for the items of one that did not converge."""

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


class Complaint(NamedTuple):
    """Of so many `items` that did not converge, about the worst."""

    error: float
    item: int
    reason: str
    items: int


@dataclass(frozen=True)
class Transport:
    """A solved batch. Its values are flat, float64, in the solver's order, and differentiable."""

    batch: Batch
    settings: Settings
    optimum: Optimum
    start: WarmStart  # for a later solve

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        return self.batch.x.weights, self.batch.y.weights, *self.batch.cost.tensors

    @property
    def is_implicit(self) -> bool:
        return self.settings.gradient == "implicit"

    @cached_property
    def objective(self) -> Tensor:
        return Objective(self.optimum, self._zeros)(*self.inputs)[0]

    @property
    def cost(self) -> Tensor:
        return self._implicit[0] if self.is_implicit else self.optimum.cost + change(self.objective)

    @property
    def potentials(self) -> tuple[Tensor, ...]:
        return self._implicit[1:] if self.is_implicit else (self.optimum.iterate.f, self.optimum.iterate.g)

    @property
    def entries(self) -> Entries:
        return opaque(lambda: self.optimum.entries)

    @property
    def stats(self) -> Stats:
        return stats_of(self.optimum)

    def complaint(self, first: int = 0) -> Complaint | None:
        """Items are numbered from `first`."""
        optimum = self.optimum
        if optimum.all_converged:
            return None
        errors = optimum.residuals.error[:, 0].masked_fill(optimum.converged, -1)
        worst = int(errors.argmax())
        reason = explanation(optimum, worst, self.settings.method, self.settings.max_iter)
        return Complaint(float(errors[worst]), first + worst, reason, int((~optimum.converged).sum()))

    def plan_values(self) -> Tensor:
        """The masses of `optimum.entries`."""
        optimum, entries = self.optimum, self.entries
        if self.is_implicit:
            return Model.of(optimum, *self.inputs).plan(*map(change, self.potentials))
        weights = optimum.problem.a[entries.item, entries.row] * optimum.problem.b[entries.item, entries.column]
        return weights * optimum.problem.divergence.density(entries.t)

    def dense_plan(self) -> Tensor:
        values = self.plan_values()
        return values.new_zeros(self.batch.cost.shape).index_put(self.optimum.entries[:3], values)

    @cached_property
    def _implicit(self) -> tuple[Tensor, ...]:
        return Implicit(self.optimum, self._zeros)(*self.inputs)

    @property
    def _zeros(self) -> bool:
        return any(side.weights.requires_grad and side.has_real_zeros() for side in (self.batch.x, self.batch.y))


def complain(complaints: list[Complaint | None], frame: Frame) -> None:
    """One warning for all parts of a batch."""
    if found := [complaint for complaint in complaints if complaint]:
        worst = max(found)
        where = describe_item(torch.arange(frame.items) == worst.item, frame.shape)
        count = f" for {sum(each.items for each in found)} of {frame.items} items; the worst is" if where else ""
        warn(f"The solver did not converge{count}{where}: {worst.reason}")
