"""Count what a loss asks of the host and of a GPU, without one."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from fdiv_ot.backends.triton import compiler, layout

# The host waits for the device in these operations, since it needs their result or its size.
WAITING = ("_local_scalar_dense", "is_nonzero", "nonzero", "equal", "masked_select", "_unique2", "unique_dim")
WAITING_TO_CHECK = ("_linalg_svd", "repeat_interleave")
KERNEL_COUNTS = {
    "float32 pairs": layout.FLOAT32_PAIRS,
    "float64 pairs": layout.FLOAT64_PAIRS,
    "cg iterations": layout.MATVECS,
    "passes": layout.PASSES,
}


class _Operations(TorchDispatchMode):
    """Counts torch's operations, views aside, and those among them that wait for the device."""

    def __init__(self, counts: Counter) -> None:
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        name = function.overloadpacket.__name__
        masked = name == "index" and any(i is not None and i.dtype == torch.bool for i in arguments[1])
        waits = name in WAITING + WAITING_TO_CHECK or masked
        self.counts.update(operations=int(not function.is_view), waits=int(waits))
        return function(*arguments, **(options or {}))


class _Downloads(TorchFunctionMode):
    """Counts copies to the host. From a CPU tensor they never reach the dispatcher, so `_Operations` misses them."""

    def __init__(self, counts: Counter) -> None:
        super().__init__()
        self.counts = counts

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        if getattr(function, "__name__", "") in ("tolist", "numpy", "cpu"):
            self.counts.update(waits=1, downloaded=arguments[0].numel())
        return function(*arguments, **(options or {}))


@contextmanager
def counting() -> Iterator[Counter]:
    """Yield a counter of "operations", "launches", "waits", numbers "downloaded", and KERNEL_COUNTS over all items."""
    counts: Counter = Counter()
    launch: Callable[..., None] = compiler.launch

    def counted_launch(kernel: Any, programs: int, device: torch.device, *arguments: Any, **keywords: Any) -> None:
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            # The kernel that begins a stage finds its scalars uninitialised.
            has_buffers = arguments and isinstance(arguments[0], layout.Buffers) and "earlier" not in keywords
            scalars = arguments[0].scalars if has_buffers else torch.zeros(1, layout.SCALARS_SIZE)
            before = scalars.sum(0)
            launch(kernel, programs, device, *arguments, **keywords)
            added = scalars.sum(0) - before
            counts.update({name: int(added[index]) for name, index in KERNEL_COUNTS.items()}, launches=1)

    with mock.patch.object(compiler, "launch", counted_launch), _Operations(counts), _Downloads(counts):
        yield counts
