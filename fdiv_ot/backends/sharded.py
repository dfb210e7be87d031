"""Any backend on one rank's rows of a problem: its sums over rows are completed across the ranks."""

from functools import cache
from typing import Any

import torch
from torch import Tensor

from ..geometry.problem import Iterate, Problem
from .torch.backend import Backend


class Sharded(Backend):
    kind: type[Backend]  # that it adds to

    def on(self, problem: Problem) -> Backend:  # type: ignore[override]
        return across_ranks(self.kind, problem)

    def transform(
        self, g: Tensor, epsilon: Tensor, previous: Iterate | None = None, active: Tensor | None = None
    ) -> Iterate:
        iterate = super().transform(g, epsilon, previous, active)
        totals = self.problem.ranks.sum(torch.stack(iterate.column_sums))
        if previous is not None and active is not None:  # a skipped item has its totals already
            totals = totals.where(active[:, None], torch.stack(previous.column_sums))
        for field, total in zip(iterate.column_sums, totals, strict=True):
            field.copy_(total)
        return iterate

    def fused_descent(self, *_: object, **__: object) -> None:
        """No kernel can step on a part of the rows."""
        return

    def fused_solve(self, *_: object, **__: object) -> None:
        return None


@cache
def _sharded(kind: Any) -> type[Backend]:
    return type(f"Sharded{kind.__name__}", (Sharded, kind), {"kind": kind})


def across_ranks(kind: Any, problem: Problem) -> Backend:
    return (kind if problem.ranks.count == 1 else _sharded(kind))(problem)
