"""Count what a default loss with its gradient asks of a GPU, on emulated kernels, and estimate its time from that."""

import sys
from collections import Counter
from typing import NamedTuple

import fdiv_ot

from . import report
from .kinds import Kinds
from .problems import Options

# Each case is a divergence, the points a side, and the batch size that the estimate is for.
CASES = ("chi2", 1024, 16), ("kl", 1024, 16), ("chi2", 4096, 16), ("chi2", 10_000, 1)
EMULATED_CHUNK = 256
# These are the assumed seconds for a torch operation or a launch, for a wait, and for a change of phase in the kernel.
OPERATION, WAIT, PHASE = 7e-6, 20e-6, 4e-6
PHASES_PER_PASS, PHASES_PER_CG_ITERATION = 7, 3
PAIRS_PER_SQUARE = 1024


class Card(NamedTuple):
    """A GPU, with the assumed seconds in which one multiprocessor visits a square of pairs in each precision."""

    multiprocessors: int
    float32_seconds: float
    float64_seconds: float


CARDS = {"A100": Card(108, 0.4e-6, 1e-6), "RTX 4090": Card(128, 0.3e-6, 4e-6)}


def counts(options: Options) -> str:
    """Return the table of docs/gpus.md."""
    rows = []
    larger = [("chi2", options.points, 1)] if options.points > CASES[-1][1] else []
    for divergence, n, batch in [*CASES, *larger]:
        found = _counted(options, divergence, n)
        pairs = found["float32 pairs"] + found["float64 pairs"]
        host = (str(found[name]) for name in ("operations", "launches", "waits", "passes", "cg iterations"))
        device = f"{pairs / 1e6:,.0f} million", report.percent(found["float64 pairs"] / pairs)
        estimates = (f"{1e3 * _estimate(found, batch, card):.0f} ms" for card in CARDS.values())
        rows.append([f"{divergence}, {n:,} points", *host, *device, str(batch), *estimates])
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    header = [
        "Problem",
        "Torch operations",
        "Launches",
        "Waits",
        "Passes",
        "CG iterations",
        "Pairs visited",
        "In float64",
    ]
    caption = (
        f"One pair of {'scans' if options.scans else 'generated surfaces'}. The times are **estimates** for a batch."
    )
    return report.table(caption, [*header, "Batch", *(f"{name}, estimated" for name in CARDS)], rows)


def _counted(options: Options, divergence: str, n: int) -> Counter:
    from tests.tools.counting import counting
    from tests.tools.emulator import emulating

    x, y, _ = Kinds(options.scans).draw("surfaces", n, options.seed)
    fdiv_ot.fdiv_sinkhorn_loss(x[:9], y[:9], divergence=divergence, backend="torch")  # fills the divergence's caches
    with emulating(chunk=EMULATED_CHUNK), counting() as found:
        fdiv_ot.fdiv_sinkhorn_loss(x.requires_grad_(), y, divergence=divergence, backend="triton").backward()
    return found


def _estimate(found: Counter, batch: int, card: Card) -> float:
    """Return the estimated seconds for a batch, given the counts of one item."""
    host = OPERATION * (found["operations"] + found["launches"]) + WAIT * found["waits"]
    phases = PHASES_PER_PASS * found["passes"] + PHASES_PER_CG_ITERATION * found["cg iterations"]
    per_item = card.float32_seconds * found["float32 pairs"] + card.float64_seconds * found["float64 pairs"]
    visits = batch * per_item / PAIRS_PER_SQUARE
    return host + PHASE * phases + visits / card.multiprocessors
