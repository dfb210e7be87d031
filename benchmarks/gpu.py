"""What a default loss with its gradient asks of a GPU, counted on emulated kernels, and the time that suggests."""

import sys
from collections import Counter
from typing import NamedTuple

import fdiv_ot

from . import report
from .kinds import Kinds
from .problems import Options

# The divergence, the points a side, and the batch that the estimate is for.
CASES = ("chi2", 1024, 16), ("kl", 1024, 16), ("chi2", 4096, 16), ("chi2", 10_000, 1)
EMULATED_CHUNK = 256
# Assumed, in seconds: the host's time for an operation or a launch, and for a wait; and a crew's for a change of phase.
OPERATION, WAIT, PHASE = 7e-6, 20e-6, 4e-6
PHASES_PER_PASS, PHASES_PER_PRODUCT = 7, 3
SQUARE = 1024  # pairs


class Card(NamedTuple):
    multiprocessors: int
    rough: float  # assumed seconds in which one of them visits a square of pairs in float32
    exact: float  # and in float64


CARDS = {"A100": Card(108, 0.4e-6, 1e-6), "RTX 4090": Card(128, 0.3e-6, 4e-6)}


def counts(options: Options) -> str:
    rows = []
    larger = [("chi2", options.points, 1)] if options.points > CASES[-1][1] else []
    for divergence, n, batch in [*CASES, *larger]:
        found = _counted(options, divergence, n)
        pairs = found["rough pairs"] + found["exact pairs"]
        host = (str(found[name]) for name in ("operations", "launches", "waits", "passes", "products"))
        device = f"{pairs / 1e6:,.0f} million", report.percent(found["exact pairs"] / pairs)
        estimates = (f"{1e3 * _estimate(found, batch, card):.0f} ms" for card in CARDS.values())
        rows.append([f"{divergence}, {n:,} points", *host, *device, str(batch), *estimates])
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    header = ["Problem", "Torch operations", "Launches", "Waits", "Passes", "Products", "Pairs visited", "In float64"]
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
    host = OPERATION * (found["operations"] + found["launches"]) + WAIT * found["waits"]
    phases = PHASES_PER_PASS * found["passes"] + PHASES_PER_PRODUCT * found["products"]
    visits = batch * (card.rough * found["rough pairs"] + card.exact * found["exact pairs"]) / SQUARE
    return host + PHASE * phases + visits / card.multiprocessors
