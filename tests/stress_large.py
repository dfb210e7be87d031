"""Solve many large random problems at the defaults, and check their value and their work. `make stress` runs this."""

import argparse
import sys
import time
import warnings
from collections import Counter

import torch

from fdiv_ot import ConvergenceWarning
from tests.large_problems import check, draw


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--points", type=int, default=30_000, help="the most on a side")
    arguments, faults, figures = parser.parse_args(), Counter(), []
    warnings.simplefilter("ignore", ConvergenceWarning)
    for seed in range(arguments.first, arguments.first + arguments.count):
        (label, case), start = draw(seed, arguments.points), time.perf_counter()
        fault, work, error = check(case)
        faults[fault or "passed"] += 1
        figures.append((work, error))
        print(
            f"{fault or 'passed'}: work {work:.1f}, error {error:.1e}, {time.perf_counter() - start:.1f} s, {label}",
            flush=True,
        )
    work, error = torch.tensor(figures).quantile(torch.tensor([0.5, 0.9, 0.99, 1]), 0).T.tolist()
    print(dict(faults), f"\nThe median, 90%, 99% and worst of work: {work}, and of the cost's error: {error}")
    sys.exit(set(faults) != {"passed"})


if __name__ == "__main__":
    main()
