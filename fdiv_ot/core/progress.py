"""Report on long work: with a progress bar during a solve, if asked for, and with a notice when kernels compile."""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

# The bar is redrawn at this interval.
REFRESH_SECONDS = 0.1
# A kernel that starts to compile within this time of the last one's end gets no notice of its own.
BURST_SECONDS = 30.0

Reading = Callable[[], tuple[Any, ...]]  # returns the steps, ε and error of every item, as arrays or tensors


class Bar:
    """A progress bar that a thread of its own redraws, since a whole descent may be one call to a kernel."""

    def __init__(self) -> None:
        from tqdm.auto import tqdm

        self.tqdm = tqdm(desc="fdiv_ot", unit="step", bar_format="{desc}: step {n_fmt} [{elapsed}{postfix}]")
        self.source: tuple[tuple[int, ...], Reading] | None = None
        self.done = threading.Event()
        self.ticker = threading.Thread(target=self._tick, daemon=True)
        self.ticker.start()

    def close(self) -> None:
        self.done.set()
        self.ticker.join()
        self._refresh()
        self.tqdm.close()

    def _tick(self) -> None:
        while not self.done.wait(REFRESH_SECONDS):
            self._refresh()

    def _refresh(self) -> None:
        if self.source is not None:
            (_, n, m), read = self.source
            steps, epsilon, error = (float(values.max()) for values in read())
            self.tqdm.n = int(steps)
            self.tqdm.set_postfix_str(f"level {n:,} x {m:,}, epsilon {epsilon:.2e}, error {error:.1e}")


_bar: ContextVar[Bar | None] = ContextVar("bar", default=None)
_last_compiled = -math.inf


@contextmanager
def showing(wanted: bool) -> Iterator[None]:
    """Show a progress bar during the block if it is `wanted`, unless one is showing already."""
    if not wanted or _bar.get() is not None:
        yield
        return
    bar = Bar()
    token = _bar.set(bar)
    try:
        yield
    finally:
        _bar.reset(token)
        bar.close()


def follow(shape: tuple[int, ...], read: Reading) -> None:
    """Let the bar follow a descent on a level of shape (B, n, m). It shows the largest of each of the readings."""
    if bar := _bar.get():
        bar.source = shape, read


def describe(work: str) -> None:
    """Show which part of a larger task is being solved."""
    if bar := _bar.get():
        bar.tqdm.set_description_str(f"fdiv_ot, {work}")


def count(items: slice, total: int) -> None:
    describe(f"items {items.start + 1:,} to {items.stop:,} of {total:,}")


def compiling() -> None:
    """Print a notice that kernels are compiling, if a terminal or a notebook will show it."""
    watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    if watched and time.monotonic() - _last_compiled > BURST_SECONDS:
        print("fdiv_ot: compiling kernels for these settings. Later runs load them from a cache.", file=sys.stderr)
    compiled()


def compiled() -> None:
    """Note the time, so that the kernels that compile soon after it print no further notice."""
    global _last_compiled
    _last_compiled = time.monotonic()
