"""Solve many random problems and check every answer. `make stress` runs this.

The run fails if an answer is wrong, if a case is hard that is not listed in `known`, or if too many cases warn.
"""

import argparse
import multiprocessing
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch

from tests.stress import cases, known, large, matching

MAX_WARNED = 1e-3


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--large", action="store_true", help=large.__doc__)
    parser.add_argument("--matching", action="store_true", help=matching.__doc__)
    parser.add_argument("--verbose", action="store_true", help="list the cases that pass too")
    arguments, counts, new = parser.parse_args(), Counter(), []
    run, listed = (large.run, known.LARGE) if arguments.large else (cases.run, known.HARD | known.BEYOND_FLOAT64)
    if arguments.matching:
        run, listed = partial(cases.run, families=matching.FAMILIES), known.MATCHING
    is_plain = not (arguments.large or arguments.matching)
    seeds = range(arguments.first, arguments.first + arguments.count)
    with ProcessPoolExecutor(torch.get_num_threads(), multiprocessing.get_context("spawn")) as pool:
        for seed, ((outcome, label), seconds) in zip(seeds, pool.map(partial(cases.timed, run), seeds), strict=True):
            is_expected = outcome == "warned" and is_plain and seed in known.BEYOND_FLOAT64
            counts["warned beyond float64" if is_expected else outcome] += 1
            if outcome != "passed" or seed in listed or arguments.verbose:
                print(f"{outcome} in {seconds:.1f} s, {label}", flush=True)
            if outcome == "wrong" or (outcome in ("warned", "hard") and seed not in listed):
                new.append(seed)
    print(dict(counts), f"New failures: {new}")
    sys.exit(bool(new) or (is_plain and counts["warned"] > MAX_WARNED * arguments.count))


if __name__ == "__main__":
    main()
