"""Solve many random problems at the defaults, and check each answer from its plan. `make stress` runs this."""

import argparse
import faulthandler
import sys
import warnings

import torch

from fdiv_ot import ConvergenceWarning, solve
from tests.random_problems import draw
from tests.support import marginal_error

LEAST_CONVERGED = 0.999
HANG_SECONDS = 300


def verdict(case, backend):
    x = case.x.clone().requires_grad_()
    solution = solve(x, case.y, case.a, case.b, divergence=case.divergence, backend=backend)
    (gradient,) = torch.autograd.grad(solution.cost, x)
    if not all(part.isfinite().all() for part in (gradient, solution.cost, solution.objective, solution.f, solution.g)):
        return "not finite"
    if not solution.converged:
        return "not converged"
    return "converged" if marginal_error(solution.plan, case.a, case.b) <= 1e-3 else "falsely converged"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments, counts = parser.parse_args(), {}
    warnings.simplefilter("ignore", ConvergenceWarning)
    for seed in range(arguments.first, arguments.first + arguments.count):
        faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
        backend = "torch" if seed % 11 == 0 else "numba"
        case = draw(seed, 60 if backend == "torch" else 400, (1, 2, 2, 3, 3, 16))
        found = verdict(case, backend)
        counts[found] = counts.get(found, 0) + 1
        if found != "converged":
            print(f"{found} on {backend}, {case.label}", flush=True)
    print(counts)
    sound = set(counts) <= {"converged", "not converged"}
    sys.exit(not (sound and counts.get("converged", 0) >= LEAST_CONVERGED * arguments.count))


if __name__ == "__main__":
    main()
