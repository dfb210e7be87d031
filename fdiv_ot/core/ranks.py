"""Exchange values between the processes that share one problem. Each holds some of its rows and all of its columns.

Every method is collective: all ranks must reach it together. Gradients follow one rule: the result is a sum over ranks,
and each rank's backward pass covers its own term.

Each rank repeats the work on the columns, and may add in another order. So whatever decides which collective comes next
is `agreed` first. Where a method takes a tensor `like`, that only says on which device to exchange.
"""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
import torch.distributed as distributed
from torch import Tensor
from torch.nn.functional import pad

from .autodiff import linear

# A rank on which a block has raised sends this in place of the digest of its facts.
FAILED = -1


class Ranks:
    """The collective operations as a single process performs them, with nothing to exchange. `Group` overrides them."""

    count = 1

    def sum(self, values: Tensor) -> Tensor:
        """Return the elementwise sum of all ranks' values (all-reduce), differentiably."""
        return values

    def any(self, mask: Tensor) -> bool:
        """Return whether the mask has a True on any rank."""
        return bool(mask.any())

    def gather(self, values: Tensor) -> Tensor:
        """Join all ranks' values (B, any, ...) along their second dimension (all-gather), differentiably."""
        return values

    def agreed(self, values: Tensor) -> Tensor:
        """Return the first rank's copy of values that all ranks have computed (broadcast)."""
        return values

    def listed(self, number: int, like: Any) -> list[int]:
        """Return the numbers that all ranks have passed, in the order of the ranks."""
        return [number]

    def span(self, values: Tensor) -> tuple[int, int]:
        """Return where this rank's values begin in the result of `gather`, and the length of that result."""
        return 0, values.shape[1]

    @contextmanager
    def together(self, like: Any) -> Iterator[dict[str, Any]]:
        """Run a block so that it raises on all ranks if it raises on one.

        The block may note facts in the dict that it is given. All ranks raise if those differ between them.
        """
        yield {}


class Group(Ranks):
    """The collective operations over a `torch.distributed` group of several processes."""

    def __init__(self, group: Any) -> None:
        self.group, self.count, self.rank = (group, distributed.get_world_size(group), distributed.get_rank(group))

    def sum(self, values: Tensor) -> Tensor:
        return (linear(self._sum, self._sum, values) if values.requires_grad else self._sum(values))[0]

    def any(self, mask: Tensor) -> bool:
        return bool(self._sum(mask.sum())[0])

    def gather(self, values: Tensor) -> Tensor:
        sizes = self.listed(values.shape[1], values)
        start = sum(sizes[: self.rank])

        def joined(own: Tensor) -> tuple[Tensor]:
            filled = pad(own.movedim(1, -1), (0, max(sizes) - own.shape[1])).contiguous()
            pieces = [torch.empty_like(filled) for _ in sizes]
            distributed.all_gather(pieces, filled, self.group)
            whole = torch.cat([piece[..., :size] for piece, size in zip(pieces, sizes, strict=True)], -1)
            return (whole.movedim(-1, 1).contiguous(),)

        return linear(joined, lambda whole: (self._sum(whole)[0][:, start : start + sizes[self.rank]],), values)[0]

    def agreed(self, values: Tensor) -> Tensor:
        copy = values.clone(memory_format=torch.contiguous_format)
        distributed.broadcast(copy, distributed.get_global_rank(self.group, 0), self.group)
        return copy

    def listed(self, number: int, like: Any) -> list[int]:
        numbers = torch.zeros(self.count, dtype=torch.int64, device=self._device(like))
        numbers[self.rank] = number
        return self._sum(numbers)[0].tolist()

    def span(self, values: Tensor) -> tuple[int, int]:
        sizes = self.listed(values.shape[1], values)
        return sum(sizes[: self.rank]), sum(sizes)

    @contextmanager
    def together(self, like: Any) -> Iterator[dict[str, Any]]:
        facts: dict[str, Any] = {}
        try:
            yield facts
        except Exception as error:
            self.listed(FAILED, like)
            self._reports(str(error), like)
            raise
        digest = int.from_bytes(hashlib.sha256(repr(facts).encode()).digest()[:7], "big")
        if set(self.listed(digest, like)) == {digest}:
            return
        reports = self._reports(facts, like)
        for rank, report in enumerate(reports):
            if isinstance(report, str):
                raise ValueError(f"On rank {rank} of group: {report}")
        for name in facts:
            if len({report[name] for report in reports}) > 1:
                found = ", ".join(f"{report[name]} on rank {rank}" for rank, report in enumerate(reports))
                raise ValueError(f"The ranks of group differ in {name}: {found}. Make them the same.")

    def _reports(self, own: Any, like: Any) -> list[Any]:
        """Gather one object from each rank. NCCL sends objects through the current device, so that is set first."""
        reports, device = [None] * self.count, self._device(like)
        with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
            distributed.all_gather_object(reports, own, self.group)
        return reports

    def _device(self, like: Any) -> torch.device:
        """Return the CPU if the group can exchange tensors there, and else the inputs' device.

        The backend's name does not tell: after a plain `init_process_group()` it is "undefined". The choice must not
        depend on `like` alone, which may be wrong on one rank.
        """
        kinds = [pair.partition(":")[0] for pair in distributed.get_backend_config(self.group).split(",")]
        if "cpu" in kinds:
            return torch.device("cpu")
        return like.device if isinstance(like, Tensor) and like.device.type in kinds else torch.device(kinds[0])

    def _sum(self, values: Tensor) -> tuple[Tensor]:
        total = values.clone(memory_format=torch.contiguous_format)
        distributed.all_reduce(total, group=self.group)
        return (total,)


ALONE = Ranks()


def ranks_of(group: Any) -> Ranks:
    """Check the option `group`, and return its ranks. None and a group of one process both give ALONE."""
    if group is None:
        return ALONE
    if not (distributed.is_available() and isinstance(group, distributed.ProcessGroup)):
        raise TypeError(
            f"group must be a process group that this process belongs to, got {group!r}. "
            "Pass torch.distributed.group.WORLD after init_process_group, or None."
        )
    return Group(group) if distributed.get_world_size(group) > 1 else ALONE
