"""Count what a loss asks of the host and of a GPU, without one."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from fdiv_ot.backends.triton import compiler, job

# The operations whose result the host needs, or whose result's size it needs.
WAITING = ("_local_scalar_dense", "is_nonzero", "nonzero", "equal", "masked_select", "_unique2", "unique_dim")
WAITING_TO_CHECK = ("_linalg_svd", "repeat_interleave")
STATE = {"rough pairs": job.ROUGH_PAIRS, "exact pairs": job.EXACT_PAIRS, "products": job.PRODUCTS, "passes": job.PASSES}


class _Operations(TorchDispatchMode):
    """All of torch's, views included."""

    def __init__(self, counts: Counter) -> None:
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        name = function.overloadpacket.__name__
        masked = name == "index" and any(i is not None and i.dtype == torch.bool for i in arguments[1])
        self.counts.update(operations=1, waits=int(name in WAITING + WAITING_TO_CHECK or masked))
        return function(*arguments, **(options or {}))


class _Downloads(TorchFunctionMode):
    """Copies to the host, which never reach the dispatcher from a CPU tensor."""

    def __init__(self, counts: Counter) -> None:
        super().__init__()
        self.counts = counts

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        if getattr(function, "__name__", "") in ("tolist", "numpy", "cpu"):
            self.counts.update(waits=1, downloaded=arguments[0].numel())
        return function(*arguments, **(options or {}))


@contextmanager
def counting() -> Iterator[Counter]:
    """Operations, launches, waits, numbers downloaded; and what the kernels count, over all items."""
    counts: Counter = Counter()
    launch: Callable[..., None] = compiler.launch

    def counted_launch(kernel: Any, programs: int, device: torch.device, *arguments: Any) -> None:
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            state = getattr(arguments[0], "state", torch.zeros(1, job.STATE_SIZE))
            before = state.sum(0)
            launch(kernel, programs, device, *arguments)
            counts.update(
                {name: int(state[:, place].sum() - before[place]) for name, place in STATE.items()}, launches=1
            )

    with mock.patch.object(compiler, "launch", counted_launch), _Operations(counts), _Downloads(counts):
        yield counts
