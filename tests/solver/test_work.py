"""No cliffs: a seeded part of the large stress test. Work is counted in passes and products, not timed."""

import os

import pytest

from benchmarks.kinds import TITLES, Kinds
from fdiv_ot.backends.numba.passes.layout import Layout
from fdiv_ot.backends.numba.tuning import PARTS_PER_CORE
from tests.backends.compare import problem_of
from tests.large_problems import RARE_POINTS, RARE_SEEDS, check, draw

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", range(30))
def test_random_problems(seed):
    label, case = draw(seed, 6000)
    fault, work, error = check(case)
    assert not fault, f"{label}: work {work}, error {error}"


@pytest.mark.parametrize("seed", RARE_SEEDS)
def test_rare_problems(seed):
    label, case = draw(seed, RARE_POINTS)
    fault, work, error = check(case)
    assert not fault, f"{label}: work {work}, error {error}"


@pytest.mark.parametrize("kind", TITLES)
def test_the_benchmarks_kinds(kind):
    x, y, options = Kinds().draw(kind, 5000, 0)
    fault, work, error = check({"x": x, "y": y} | options)
    assert not fault, f"work {work}, error {error}"


def test_threads_beyond_the_cores_get_no_sums_of_their_own(threads):
    threads(4 * os.cpu_count())
    assert Layout(problem_of("chi2", shape=(1, 20_000, 20_000, 2))).parts <= PARTS_PER_CORE * os.cpu_count()
