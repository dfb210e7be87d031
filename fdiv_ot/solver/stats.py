"""The counts that `Solution.stats` reports."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .optimum import Optimum


class Stats(NamedTuple):
    """What a solve did. Each tensor is (B,) int64. `Solution.stats` explains the fields."""

    newton_steps: Tensor
    passes: Tensor
    cg_iterations: Tensor
    levels: Tensor
    start: str


def stats_of(optimum: Optimum) -> Stats:
    steps, (passes, cg_iterations) = optimum.iterations[:, 0], optimum.work.unbind(1)
    return Stats(
        newton_steps=torch.zeros_like(steps) if optimum.start == "sinkhorn" else steps,
        passes=passes,
        cg_iterations=cg_iterations,
        levels=torch.full_like(steps, optimum.levels),
        start=optimum.start,
    )


def joined(parts: Sequence[Stats]) -> Stats:
    """Join the statistics of consecutive chunks of a batch. Starts that differ are all named, in order of first use."""
    *counts, starts = zip(*parts, strict=True)
    return Stats._make((*map(torch.cat, counts), ", ".join(dict.fromkeys(starts))))
