"""Run fdiv_ot's compiled GPU kernels on CPU tensors, in `ptxsim`."""

from contextlib import contextmanager, nullcontext
from unittest import mock

import torch

from fdiv_ot.backends import choice
from fdiv_ot.backends.triton import workspace
from fdiv_ot.backends.triton.tuning import RESIDENT_WARPS
from fdiv_ot.frontend import settings
from tests.tools import ptxsim

A100_MULTIPROCESSORS, A100_HERTZ = 108, 1.41e9


@contextmanager
def simulating(seed=0, multiprocessors=A100_MULTIPROCESSORS, resident_warps=None, **options):
    """Treat CPU tensors as CUDA ones, unless the backend "numba" is named, and yield the `ptxsim.Report`.

    "auto" then takes the Triton backend, after its self-test. The other arguments are those of `ptxsim.simulating`.
    """
    choose = choice.backend_kind

    def backend_kind(name, device, divergence):
        return choose(name, device if name == "numba" else torch.device("cuda"), divergence)

    with (
        ptxsim.simulating(seed, resident_warps or multiprocessors * RESIDENT_WARPS, **options) as report,
        mock.patch.object(choice, "backend_kind", backend_kind),
        mock.patch.object(settings, "backend_kind", backend_kind),
        mock.patch.object(workspace, "concurrent_programs", lambda _, warps: multiprocessors * RESIDENT_WARPS // warps),
        mock.patch.object(torch.cuda, "device", lambda device: nullcontext()),
    ):
        yield report
