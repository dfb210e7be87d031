"""List all entries of a plan at once, or refuse if they would not fit in memory."""

import math
import os
from functools import cache
from pathlib import Path

import torch

from ..core.records import Entries, Iterate
from .interface import Backend

# Sorting a plan's entries into a sparse tensor takes this much for each, at its peak.
BYTES_PER_ENTRY = 160
# A system that cannot tell its memory is taken to have 16 GB.
ASSUMED_MEMORY = 2**34


def all_entries(backend: Backend, iterate: Iterate) -> Entries:
    """Join the blocks of `Backend.entries`. Raise a MemoryError first if a sparse tensor of them could not be built."""
    problem = backend.problem
    if math.prod(problem.cost.shape) * BYTES_PER_ENTRY > _memory(problem.a.device):
        dense = not problem.has_sparse_plan and problem.cost.pattern is None
        count = int(((problem.a > 0).sum(1) * (problem.b > 0).sum(1) if dense else backend.count(iterate)).sum())
        remedy = "Use Solution.apply, a smaller epsilon, or divergence='chi2' for a sparse plan."
        refuse_beyond_memory(count, count * BYTES_PER_ENTRY, problem.a.device, remedy)
    return Entries(*map(torch.cat, zip(*backend.entries(iterate), strict=True)))


def refuse_beyond_memory(count: int, size: int, device: torch.device, remedy: str) -> None:
    """Raise a MemoryError if a plan of `count` entries needs more than the device has, given its `size` in bytes."""
    if size > _memory(device):
        raise MemoryError(f"The plan has {count:,} entries, which would take {size / 1e9:,.1f} GB to build. {remedy}")


@cache
def _memory(device: torch.device) -> int:
    """Return the bytes that the device has, or that the container may use if that is less."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else ASSUMED_MEMORY
    container = Path("/sys/fs/cgroup/memory.max")
    limit = container.read_text().strip() if container.is_file() else ""
    return min(installed, int(limit)) if limit.isdigit() else installed
