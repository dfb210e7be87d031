"""Count what a default loss with its gradient asks of a GPU, by executing the compiled kernels in a simulator."""

import sys

import torch

import fdiv_ot

from . import report
from .kinds import Kinds
from .problems import Options

# Each case has a divergence, the points a side, and whether both sides sample one surface.
CASES = ("chi2", 1024, False), ("chi2", 1024, True), ("kl", 1024, False), ("chi2", 4096, False), ("chi2", 10_000, False)
MULTIPROCESSORS = 6


def counts(options: Options) -> str:
    """Return the table of docs/gpus.md."""
    rows, source = [], Kinds(options.scans)
    for divergence, n, is_same in CASES:
        title = f"{divergence}, {n:,} points of {'one surface' if is_same else 'two surfaces'}"
        rows.append([title, *_counted(source, options.seed, divergence, n, is_same)])
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    header = ["Problem", "Torch operations and launches", "Waits", "Passes", "CG iterations", "Warp instructions"]
    surfaces = "scans" if options.scans else "generated surfaces"
    caption = f"One item from {surfaces}, on {MULTIPROCESSORS} multiprocessors: its share of an A100 in a batch of 16."
    return report.table(caption, [*header, "Of those, in float64", "Share of floating point in float64"], rows)


def _counted(source: Kinds, seed: int, divergence: str, n: int, is_same: bool) -> list[str]:
    from tests.tools.counting import counting
    from tests.tools.simulator import simulating

    torch.manual_seed(seed)
    x, y = source.surface(0, n), source.surface(0 if is_same else 1, n)
    with simulating(None, MULTIPROCESSORS):  # This fills the caches of the divergence and of the rules.
        fdiv_ot.fdiv_sinkhorn_loss(x[:9], y[:9], divergence=divergence, backend="triton")
    with simulating(None, MULTIPROCESSORS) as simulated, counting() as found:
        fdiv_ot.fdiv_sinkhorn_loss(x.requires_grad_(), y, divergence=divergence, backend="triton").backward()
    single, double = (sum(each.working[kind] for each in simulated.kernels.values()) for kind in ("fp32", "fp64"))
    total = sum(each.working.total() for each in simulated.kernels.values())
    host = found["operations"] + found["launches"], found["waits"], found["passes"], found["cg iterations"]
    return [
        *map(str, host),
        f"{total / 1e6:.0f} million",
        f"{double / 1e6:.1f} million",
        f"{double / (single + double):.0%}",
    ]
