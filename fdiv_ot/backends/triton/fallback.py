"""The Triton backend as "auto" takes it: once a kernel has failed to build, torch does all the work."""

import warnings
from typing import Any

from ..tiled import Backend
from .backend import TritonBackend
from .compiler import KernelError


def _or_torch(name: str) -> Any:
    def operation(self: "FallingBack", *arguments: Any, **options: Any) -> Any:
        if not FallingBack.failed:
            try:
                return getattr(TritonBackend, name)(self, *arguments, **options)
            except KernelError as error:
                FallingBack.failed = True
                message = f"Falling back to the torch backend for the rest of this process. {error}"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
        return getattr(Backend, name)(self, *arguments, **options)

    return operation


class FallingBack(TritonBackend):
    """Kernels are built on first use, so the change may come in the middle of a solve."""

    failed = False

    first_transform = _or_torch("first_transform")
    transform = _or_torch("transform")
    round_trip = _or_torch("round_trip")
    entries = _or_torch("entries")
    count = _or_torch("count")
    apply = _or_torch("apply")
    pull = _or_torch("pull")
