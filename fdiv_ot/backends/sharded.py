"""Any backend on the rows that one process holds: a transform's column sums are completed across the processes."""

import torch
from torch import Tensor

from ..core.records import Iterate
from ..geometry.problem import Problem
from .interface import Backend
from .wrapper import Wrapper


class Sharded(Wrapper):
    """No kernel can step on a part of the rows, so the descent and its linear solves run in torch."""

    def on(self, problem: Problem) -> Backend:
        return sharded(self.inner.on(problem))

    def transform(
        self, g: Tensor, epsilon: Tensor, previous: Iterate | None = None, active: Tensor | None = None
    ) -> Iterate:
        iterate = self.inner.transform(g, epsilon, previous, active)
        totals = self.problem.rows.total(torch.stack(iterate.column_sums))
        if previous is not None and active is not None:  # a skipped item has its totals already
            totals = totals.where(active[:, None], torch.stack(previous.column_sums))
        # The sums are replaced in place, so that the inner backend still knows the iterate as its latest.
        for field, total in zip(iterate.column_sums, totals, strict=True):
            field.copy_(total)
        return iterate


def sharded(backend: Backend) -> Backend:
    """Wrap the backend if its problem is shared among processes."""
    return Sharded(backend) if backend.problem.is_shared else backend
