"""A stress test of the solver against independent answers."""

from fdiv_ot.backends import background

background.MAX_PAIRS = 0  # every case waits for its kernels, in the worker processes too
