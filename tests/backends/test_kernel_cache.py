"""A kernel's name in the disk cache follows the constants that it reads, and no others."""

import pytest

from fdiv_ot.backends.numba.compiler import kernel
from fdiv_ot.backends.numba.newton import descent, tasks
from fdiv_ot.core import control, stopping


def names():
    """Return the cache names of the descent and of a task that takes no decisions. Nothing is compiled."""
    return [kernel.__wrapped__(function).py_func.__qualname__ for function in (descent.descend, tasks.reduce_columns)]


@pytest.mark.parametrize(
    ("module", "constant"), [(control, "EPSILON_FACTOR"), (stopping, "OUTLIER_TOL"), (descent, "LIKELY_LAST_RATIO")]
)
def test_changing_a_constant_renames_only_the_kernels_that_read_it(module, constant, monkeypatch):
    before = names()
    assert names() == before
    monkeypatch.setattr(module, constant, 1.5 * getattr(module, constant))
    assert [old == new for old, new in zip(before, names(), strict=True)] == [False, True]
