"""The few operations that touch every pair, and the choice of who runs them."""

from ..divergences import is_built_in
from ..problem import Problem
from .tiled import Backend

__all__ = ["BACKENDS", "Backend", "choose_backend"]

BACKENDS = ("auto", "torch", "numba")


def choose_backend(name: str, problem: Problem) -> Backend:
    """The backend of that name on `problem`; for "auto", the fastest that can serve it."""
    obstacle = None
    if problem.a.device.type != "cpu":
        obstacle = f"runs on the CPU, but the inputs are on {problem.a.device}"
    elif not is_built_in(problem.divergence):
        obstacle = f"has kernels for the eight named divergences only, not for {problem.divergence!r}"
    if name == "numba" and obstacle:
        raise ValueError(f"backend='numba' {obstacle}. Use backend='torch' or 'auto'.")
    if name == "torch" or obstacle:
        return Backend(problem)
    from .numba.backend import NumbaBackend

    return NumbaBackend(problem)
