"""The processes that share one problem. Each holds some of its rows and all of its columns.

Every method is collective: all ranks must reach it together. Gradients follow one rule: the result is a sum
over ranks, and each rank's backward pass covers its own term.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as distributed
from torch import Tensor
from torch.nn.functional import pad

from .autograd.functions import linear


class Ranks:
    """One process, which has nothing to exchange."""

    count = 1

    def sum(self, values: Tensor) -> Tensor:
        return values

    def any(self, mask: Tensor) -> bool:
        return bool(mask.any())

    def gather(self, values: Tensor) -> Tensor:
        """All ranks' values (B, any, ...), joined along their second dimension."""
        return values

    def listed(self, value: Any) -> list[Any]:
        """Each rank's small Python value."""
        return [value]

    def span(self, size: int) -> tuple[int, int]:
        """Where this rank's `size` entries begin in what `gather` returns, and the length of that."""
        return 0, size

    @contextmanager
    def together(self) -> Iterator[dict[str, Any]]:
        """If the block raises on one rank, it raises on all. So it does if the facts that it notes differ."""
        yield {}


class Group(Ranks):
    def __init__(self, group: Any) -> None:
        self.group, self.count, self.rank = (group, distributed.get_world_size(group), distributed.get_rank(group))

    def sum(self, values: Tensor) -> Tensor:
        return linear(self._sum, self._sum, values)[0]

    def any(self, mask: Tensor) -> bool:
        return bool(self._sum(mask.sum())[0])

    def gather(self, values: Tensor) -> Tensor:
        sizes = self.listed(values.shape[1])
        start = sum(sizes[: self.rank])

        def joined(own: Tensor) -> tuple[Tensor]:
            filled = pad(own.movedim(1, -1), (0, max(sizes) - own.shape[1])).contiguous()
            pieces = [torch.empty_like(filled) for _ in sizes]
            distributed.all_gather(pieces, filled, self.group)
            whole = torch.cat([piece[..., :size] for piece, size in zip(pieces, sizes, strict=True)], -1)
            return (whole.movedim(-1, 1).contiguous(),)

        return linear(joined, lambda whole: (self._sum(whole)[0][:, start : start + sizes[self.rank]],), values)[0]

    def listed(self, value: Any) -> list[Any]:
        values = [None] * self.count
        distributed.all_gather_object(values, value, self.group)
        return values

    def span(self, size: int) -> tuple[int, int]:
        sizes = self.listed(size)
        return sum(sizes[: self.rank]), sum(sizes)

    @contextmanager
    def together(self) -> Iterator[dict[str, Any]]:
        facts: dict[str, Any] = {}
        try:
            yield facts
        except Exception as error:
            self.listed(str(error))
            raise
        reports = self.listed(facts)
        for rank, report in enumerate(reports):
            if isinstance(report, str):
                raise ValueError(f"On rank {rank} of group: {report}")
        for name in facts:
            if len({report[name] for report in reports}) > 1:
                found = ", ".join(f"{report[name]} on rank {rank}" for rank, report in enumerate(reports))
                raise ValueError(f"The ranks of group differ in {name}: {found}. Make them the same.")

    def _sum(self, values: Tensor) -> tuple[Tensor]:
        total = values.clone(memory_format=torch.contiguous_format)
        distributed.all_reduce(total, group=self.group)
        return (total,)


ALONE = Ranks()


def ranks_of(group: Any) -> Ranks:
    if group is None:
        return ALONE
    if not (distributed.is_available() and isinstance(group, distributed.ProcessGroup)):
        raise TypeError(
            f"group must be a process group that this process belongs to, got {group!r}. "
            "Pass torch.distributed.group.WORLD after init_process_group, or None."
        )
    return Group(group) if distributed.get_world_size(group) > 1 else ALONE
