"""The large suite: clouds of up to 30,000 points at the defaults, checked for their value and their work."""

import warnings

from fdiv_ot import ConvergenceWarning
from tests.large_problems import check, draw
from tests.stress.cases import Verdict

MAX_POINTS = 30_000
OUTCOMES = {"": "passed", "wrong value": "wrong", "not converged": "warned"}


def run(seed):
    label, case = draw(seed, MAX_POINTS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        fault, work, error = check(case)
    return Verdict(OUTCOMES.get(fault, "hard"), f"{label}: {fault}, work {work:.1f}, error {error:.1e}")
