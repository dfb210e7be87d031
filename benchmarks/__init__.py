"""Measure the time to a checked answer, for fdiv_ot and its peers. Run `python -m benchmarks --help`."""

from fdiv_ot.backends import background

background.MAX_PAIRS = 0  # A warm-up call must wait for the kernels, or the torch backend would be timed.
