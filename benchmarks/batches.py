"""Measure the time and memory of comparing every cloud of a batch with every other."""

import torch

import fdiv_ot

from . import report
from .kinds import Kinds
from .problems import Options
from .timing import in_subprocess, peak_memory, timed

POINTS = 1024
COUNTS = 50, 200


def all_against_all(options: Options) -> str:
    rows = [in_subprocess(_measure, options, count) for count in COUNTS]
    caption = (
        f'Clouds of {POINTS:,} points, at the defaults with `reduction="none"`; one run. Peak memory is the whole '
        "process's resident set, PyTorch included."
    )
    return report.table(caption, ["Pairs", "Loss", "Gradient of both sides", "Peak memory"], rows)


def _measure(options: Options, count: int) -> list[str]:
    torch.manual_seed(options.seed)
    source = Kinds(options.scans)
    x, y = (torch.stack([source.surface(which, POINTS) for _ in range(count)]).requires_grad_() for which in (0, 1))
    fdiv_ot.fdiv_sinkhorn_loss(x[:4], y[:4])
    forward, values = timed(lambda: fdiv_ot.fdiv_sinkhorn_loss(x[:, None], y, reduction="none"))
    backward, _ = timed(values.sum().backward)
    return [f"{count} × {count}", *map(report.duration, (forward, backward)), report.gigabytes(peak_memory())]
