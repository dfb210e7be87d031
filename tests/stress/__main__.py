"""Check many random problems against independent answers. `make stress` runs this.

The run fails if any answer is wrong, if a case warns that is not among the known hard ones, or if more than one case
in a thousand warns.
"""

import argparse
import faulthandler
import multiprocessing
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import torch

from tests.stress.cases import run

# These seeds end with a ConvergenceWarning.
KNOWN_HARD: set[int] = set()
MAX_WARNED = 1e-3
HANG_SECONDS = 900


def timed_run(seed):
    torch.set_num_threads(1)  # the results are then the same on any number of cores
    faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
    start = time.perf_counter()
    return run(seed), time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--verbose", action="store_true", help="list the cases that pass too")
    arguments, counts, new = parser.parse_args(), Counter(), []
    seeds = range(arguments.first, arguments.first + arguments.count)
    with ProcessPoolExecutor(torch.get_num_threads(), multiprocessing.get_context("spawn")) as pool:
        for seed, ((outcome, label), seconds) in zip(seeds, pool.map(timed_run, seeds), strict=True):
            counts[outcome] += 1
            if outcome != "passed" or arguments.verbose:
                print(f"{outcome} in {seconds:.1f} s, {label}", flush=True)
            if outcome == "wrong" or (outcome == "warned" and seed not in KNOWN_HARD):
                new.append(seed)
    print(dict(counts), f"New failures: {new}")
    sys.exit(bool(new) or counts["warned"] > MAX_WARNED * arguments.count)


if __name__ == "__main__":
    main()
