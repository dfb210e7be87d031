"""Choose the backend that serves a problem. Numba and Triton are imported only once they are chosen."""

import warnings
from functools import cache

import torch
from torch import Tensor

from ..divergences import Divergence, is_built_in
from ..geometry.problem import Problem
from .duplicates import deduplicated
from .interface import Backend
from .sharded import sharded
from .torch.backend import TorchBackend
from .torch.sparse import SparseBackend

BACKENDS = ("auto", "torch", "numba", "triton")
# Triton 3.4 would give the kernels that run by row and by column one place in its cache.
OLDEST_TRITON = 3, 5


def backend_for(name: str, problem: Problem, g: Tensor | None = None) -> Backend:
    """Return the named backend on the problem, in the wrappers that it needs. `g` is as in `deduplicated`."""
    is_sparse = problem.cost.pattern is not None
    kind = backend_kind("torch" if is_sparse and problem.a.is_cuda else name, problem.a.device, problem.divergence)
    return deduplicated(sharded((SparseBackend if is_sparse and kind is TorchBackend else kind)(problem)), g)


def backend_kind(name: str, device: torch.device, divergence: Divergence) -> type[Backend]:
    """Return the class of the named backend, or for "auto" of the fastest that can serve. Refuse one that cannot."""
    wanted = {"cpu": "numba", "cuda": "triton"}.get(device.type, "torch") if name == "auto" else name
    if wanted == "torch":
        return TorchBackend
    if not is_built_in(divergence):
        obstacle = f"has kernels for the eight named divergences only, not for {divergence!r}"
    else:
        obstacle = _numba_obstacle(device) if wanted == "numba" else _triton_obstacle(device)
    if obstacle and name == "auto":
        if wanted == "triton":
            _tell_once(obstacle)
        return TorchBackend
    if obstacle:
        raise ValueError(f"backend={name!r} {obstacle}. Use backend='torch' or 'auto'.")
    if wanted == "numba":
        from .numba.screening.backend import ScreeningBackend

        return ScreeningBackend
    from .triton.fallback import FallingBack, TritonBackend

    return TritonBackend if name == "triton" else FallingBack


@cache
def _tell_once(obstacle: str) -> None:
    message = (
        f"fdiv_ot takes its slow backend on this GPU: the quick one {obstacle}. Pass backend='torch' to accept that."
    )
    warnings.warn(message, RuntimeWarning, stacklevel=2)


def _numba_obstacle(device: torch.device) -> str:
    """Return why Numba cannot serve this device, or an empty string if it can."""
    return "" if device.type == "cpu" else f"runs on the CPU, but the inputs are on {device}"


@cache
def _triton_obstacle(device: torch.device) -> str:
    """Return why Triton cannot serve this device, or an empty string if it can."""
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
