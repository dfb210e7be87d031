"""Measure the time to a checked answer, for fdiv_ot and its peers. Run `python -m benchmarks --help`."""
