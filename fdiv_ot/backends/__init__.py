"""The few operations that touch every pair, and the choice of who runs them."""

import warnings
from functools import cache

from torch import device as Device

from ..divergences import Divergence, is_built_in
from ..geometry.problem import Problem
from .torch.backend import Backend

__all__ = ["BACKENDS", "Backend", "backend_kind", "choose_backend"]

BACKENDS = ("auto", "torch", "numba", "triton")
# Triton 3.4 would give the kernels that run by row and by column one place in its cache.
OLDEST_TRITON = 3, 5


def choose_backend(name: str, problem: Problem) -> Backend:
    return backend_kind(name, problem.a.device, problem.divergence)(problem)


def backend_kind(name: str, device: Device, divergence: Divergence) -> type[Backend]:
    """The backend of that name; for "auto", the fastest that can serve."""
    wanted = {"cpu": "numba", "cuda": "triton"}.get(device.type, "torch") if name == "auto" else name
    if wanted == "torch":
        return Backend
    if not is_built_in(divergence):
        obstacle = f"has kernels for the eight named divergences only, not for {divergence!r}"
    else:
        obstacle = _numba_obstacle(device) if wanted == "numba" else _triton_obstacle(device)
    if obstacle and name == "auto":
        if wanted == "triton":
            _tell_once(obstacle)
        return Backend
    if obstacle:
        raise ValueError(f"backend={name!r} {obstacle}. Use backend='torch' or 'auto'.")
    if wanted == "numba":
        from .numba.screening import ScreeningBackend

        return ScreeningBackend
    from .triton.fallback import FallingBack, TritonBackend

    return TritonBackend if name == "triton" else FallingBack


@cache
def _tell_once(obstacle: str) -> None:
    message = (
        f"fdiv_ot takes its slow backend on this GPU: the quick one {obstacle}. Pass backend='torch' to accept that."
    )
    warnings.warn(message, RuntimeWarning, stacklevel=2)


def _numba_obstacle(device: Device) -> str:
    return "" if device.type == "cpu" else f"runs on the CPU, but the inputs are on {device}"


@cache
def _triton_obstacle(device: Device) -> str:
    needed = "needs the package triton, {}.{} or later, as torch 2.9 and later install it on Linux".format(
        *OLDEST_TRITON
    )
    try:
        import triton

        if tuple(map(int, triton.__version__.split(".")[:2])) < OLDEST_TRITON:
            return f"{needed}, but this is {triton.__version__}"
        from .triton.compiler import INTERPRETED
    except ImportError as error:
        return f"{needed}, but it could not be imported ({error})"
    if device.type == "cuda" or (device.type == "cpu" and INTERPRETED):
        return ""
    return f"runs on CUDA devices, but the inputs are on {device}"
