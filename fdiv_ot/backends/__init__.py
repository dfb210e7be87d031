"""The backends, which carry out the few operations that touch every pair of a problem.

`interface` defines a `Backend`, and `torch`, `numba` and `triton` implement it. `duplicates` and `sharded` wrap any of
them, and `choice` picks one. `background` lets `torch` stand in while `numba`'s kernels are built, and
`potentials` evaluates the pairs at potentials that a user gives.
"""

from .choice import BACKENDS, backend_for, backend_kind
from .interface import Backend

__all__ = ["BACKENDS", "Backend", "backend_for", "backend_kind"]
