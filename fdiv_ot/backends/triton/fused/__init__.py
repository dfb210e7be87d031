"""A whole default solve between clouds, from the user's points to the value and its gradients, with two waits.

The host queues a fixed sequence of kernels, and looks at the result only at the end. `clouds` checks and winsorises the
points. Each *stage* is then a descent on a multiscale level, or the c-transform that prolongs one level's solution to
the next. `stages` sets each of them up with the formulas of `core.set_up`, and `launch` is the host's side.
"""

from .launch import FusedSolver

__all__ = ["FusedSolver"]
