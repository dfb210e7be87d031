"""Run fdiv_ot's compiled GPU kernels on CPU tensors, in `ptxsim`."""

from contextlib import contextmanager, nullcontext
from unittest import mock

import torch

from fdiv_ot.backends import choice, potentials
from fdiv_ot.backends.triton import workspace
from fdiv_ot.backends.triton.tuning import RESIDENT_WARPS
from fdiv_ot.frontend import settings
from tests.tools import ptxsim

A100_MULTIPROCESSORS, A100_HERTZ = 108, 1.41e9


@contextmanager
def choosing_as_for_cuda():
    """Choose the backend of CPU tensors as that of CUDA ones, unless "numba" is named."""
    choose = choice.backend_kind

    def backend_kind(name, device, divergence):
        return choose(name, device if name == "numba" else torch.device("cuda"), divergence)

    with (
        mock.patch.object(choice, "backend_kind", backend_kind),
        mock.patch.object(settings, "backend_kind", backend_kind),
        mock.patch.object(potentials, "backend_kind", backend_kind),
    ):
        yield


@contextmanager
def simulating(seed=0, multiprocessors=A100_MULTIPROCESSORS, resident_warps=None, **options):
    """Treat CPU tensors as CUDA ones, and yield the `ptxsim.Report`.

    "auto" then takes the Triton backend, after its self-test. The other arguments are those of `ptxsim.simulating`.
    """
    with (
        ptxsim.simulating(seed, resident_warps or multiprocessors * RESIDENT_WARPS, **options) as report,
        choosing_as_for_cuda(),
        mock.patch.object(workspace, "concurrent_programs", lambda _, warps: multiprocessors * RESIDENT_WARPS // warps),
        mock.patch.object(torch.cuda, "device", lambda device: nullcontext()),
    ):
        yield report
