"""Draw the case of a seed, and judge it. A case that warns is run again with the remedy that the warning names."""

import ast
import faulthandler
import math
import random
import re
import time
import warnings
from typing import NamedTuple

import torch

from fdiv_ot import ConvergenceWarning
from fdiv_ot.divergences import BUILT_IN
from tests.stress.families import FAMILIES, MAX_POINTS, Case, NoReference
from tests.stress.inputs import log_uniform

# The ranges of the larger side's size, each with its share of the cases.
SIZES = {(2, 30): 20, (30, 400): 64, (400, 2000): 13, (2000, MAX_POINTS): 3}
# Divergences other than chi2 and kl have far denser plans, so they stop here. A point still weighs under tol / 2.
DENSE_POINTS = 2100
# The torch backend gets every fifth case of fewer pairs than this.
TORCH_PAIRS = 10**4
HANG_SECONDS = 900
# With at most RARE_POINTS points, these seeds draw the rare problems that a plain descent does not solve.
RARE_POINTS = 500
RARE_SEEDS = (
    *(11, 155, 241, 286, 307, 504, 763, 843, 1232, 3391, 3787, 3919),  # big-M costs, and light points beside them
    *(135, 130, 483, 638),  # forbidden pairs, and ties
    *(25, 41, 60, 234, 262, 315, 374, 434, 452, 1292, 1535, 2179, 2742, 3843, 7061),  # near copies
    *(110, 171, 278, 352, 417, 549, 631, 1207, 2255, 2358, 3700, 5569, 8683),  # soft marginals
    *(942, 988, 1598, 3087, 3444),  # debiased losses with outliers
)


class Verdict(NamedTuple):
    outcome: str  # "passed", "unchecked" if the reference has failed, "warned", "hard" in another way, or "wrong"
    label: str


def draw(seed, max_points=MAX_POINTS, families=FAMILIES):
    """Return the `Case` of this seed, and a description of it."""
    random.seed(seed)
    torch.manual_seed(seed)
    ((family, _, largest),) = random.choices(families, [share for _, share, _ in families])
    (sizes,) = random.choices(list(SIZES), SIZES.values())
    n = min(round(log_uniform(*sizes)), largest, max_points, MAX_POINTS if seed % 8 < 2 else DENSE_POINTS)
    n, m = random.choice([(n, n), (n, n), (n, round(log_uniform(2, n))), (round(log_uniform(2, n)), n)])
    backend = "torch" if seed % 5 == 0 and n * m < TORCH_PAIRS else "numba"
    label = []
    case: Case = family({"divergence": list(BUILT_IN)[seed % 8], "backend": backend}, n, m, label)
    options = case.call.keywords
    return case, ", ".join([f"seed {seed}: {family.__name__}", options["divergence"], backend, f"{n} x {m}", *label])


def run(seed, max_points=MAX_POINTS, families=FAMILIES):
    case, label = draw(seed, max_points, families)
    result, warning = _called(case.call)
    try:
        case.check(result, bool(warning))
    except AssertionError as error:
        return Verdict("wrong", f"{label}: {error}")
    except NoReference:
        if not warning:
            return Verdict("unchecked", label)
    if warning and _called(case.call, **remedy_in(warning))[1]:
        return Verdict("wrong", f"{label}: the remedy fails: {warning}")
    return Verdict("warned", f"{label}: {warning}") if warning else Verdict("passed", label)


def timed(run, seed):
    """Run a case in a worker process, and return its verdict and its seconds. A case that hangs ends the process."""
    torch.set_num_threads(1)  # the results are then the same on any number of cores
    faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
    start = time.perf_counter()
    return run(seed), time.perf_counter() - start


def remedy_in(warning):
    """Return the options that a warning says to pass, with their values."""
    advice = re.split("[Pp]ass ", str(warning))[-1]
    found = re.findall(r"(\w+)=('\w+'|inf|False|[\d.]+(?:e[-+]\d+)?)", advice)
    return {name: math.inf if value == "inf" else ast.literal_eval(value.rstrip(".")) for name, value in found}


def _called(call, **options):
    """Return the result, or the ValueError that refuses the problem; and the first `ConvergenceWarning`, if any."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call(**options)
        except ValueError as error:
            result = error
    return result, next((str(each.message) for each in caught if each.category is ConvergenceWarning), "")
