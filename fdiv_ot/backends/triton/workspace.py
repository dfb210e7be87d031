"""Allocate the `Buffers` of one problem, divide the device's programs among its items, and launch kernels on them."""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any

import torch
import triton
from torch import Tensor

from ...core.control import SolverState
from ...core.stopping import StopCriteria
from ...geometry.problem import Problem
from . import compiler, layout
from .decisions import BEGIN, DONE
from .descent import COUNTERS_SIZE, descend
from .layout import FIELDS, HALF_SQUARE, HEADER_SIZE, SCALARS_SIZE, WEIGHT, Buffers
from .tuning import AXES_PER_VISIT, MAX_CANDIDATES, MIN_BUSY_SHARE, MIN_LIST_CAPACITY, RESIDENT_WARPS, VISITS_PER_WARP
from .variant import Variant, variant_of

# Before this version, Triton's code for gfx942 lacks a wait after a cache write-back (LLVM issue 178316), so that a
# program may read another's stale sums.
FIRST_SOUND_ON_ROCM = 3, 8
# A buffer that is a view starts at a multiple of so many elements. Triton would build anew for one off 16 bytes.
ALIGNMENT = 4


@cache
def concurrent_programs(device: torch.device, warps: int) -> int:
    """Return how many programs of so many warps the device runs at once. Triton's interpreter runs one at a time."""
    if device.type != "cuda":
        return 1
    return torch.cuda.get_device_properties(device).multi_processor_count * RESIDENT_WARPS // warps


def _may_share_items() -> bool:
    """Return whether several programs may work on one item. They would add in no fixed order."""
    is_sound = not torch.version.hip or tuple(map(int, triton.__version__.split(".")[:2])) >= FIRST_SOUND_ON_ROCM
    return is_sound and not torch.are_deterministic_algorithms_enabled()


class Grid:
    """How the programs and the room for lists are divided among a batch of the shape (B, n, m)."""

    def __init__(self, variant: Variant, device: torch.device, shape: tuple[int, int, int]) -> None:
        self.variant, self.device, (self.items, self.n, self.m) = variant, device, shape
        self.row_tiles, longest = -(-self.n // variant.shape.tile), max(self.n, self.m)
        # This is rounded down, or the last item's programs would have to wait for the others to end.
        self._share = concurrent_programs(device, variant.shape.warps) / self.items
        self.programs_per_item = max(1, min(int(self._share), self.row_tiles)) if _may_share_items() else 1
        self.programs = self.items * self.programs_per_item
        self.slots = 2 * self.row_tiles + -(-self.m // variant.shape.tile)
        self.capacity = min(longest, max(MIN_LIST_CAPACITY, MAX_CANDIDATES // (self.items * self.slots)))
        self.supertile_capacity = min(longest, MAX_CANDIDATES // self.programs)

    def parameters(self, problem: Problem, d: int, strides: Sequence[int]) -> list[float]:
        """Return `Buffers.parameters`, with the tolerances of `problem`, for points of this dimension and strides."""
        warps = min(self._share, self.programs_per_item) * self.variant.shape.warps
        weight = 1 if self.variant.metric is None else 1 + d // AXES_PER_VISIT
        values = {
            layout.ITEMS: self.items,
            layout.ROWS: self.n,
            layout.COLUMNS: self.m,
            layout.DIMENSION: d,
            layout.PROGRAMS_PER_ITEM: self.programs_per_item,
            layout.LIST_CAPACITY: self.capacity,
            layout.SUPERTILE_CAPACITY: self.supertile_capacity,
            layout.TILES_PER_SUPERTILE: self._tiles_per_supertile(),
            layout.WORK_PER_VISIT: weight / (VISITS_PER_WARP * warps),
            layout.MIN_EXPONENT: problem.min_exponent,
            layout.ORIGIN: problem.divergence.origin,
            layout.ROW_INVERSE_RHO: problem.rows.penalty.inverse_rho,
            layout.COLUMN_INVERSE_RHO: problem.columns.penalty.inverse_rho,
            layout.TRANSFORM_TOL: problem.transform_tol,
            layout.PHI_AT_ZERO: problem.phi_at_zero,
            layout.DROPPED_MASS: problem.dropped_mass,
            layout.CEILING: problem.ceiling,
        } | dict(enumerate(strides, layout.ITEM_STRIDE))
        return [values[index] for index in range(layout.PARAMETERS_SIZE)]

    def _tiles_per_supertile(self) -> int:
        """Return a power of two, since only such runs of a k-d order fill small boxes."""
        tiles = min(math.isqrt(self.row_tiles), int(self.row_tiles / (MIN_BUSY_SHARE * self.programs_per_item)))
        return 1 << (tiles.bit_length() - 1)

    @property
    def list_sizes(self) -> tuple[int, int, int]:
        """The elements of the `list_headers`, the `candidates` and the `supertile_lists` of `Buffers`."""
        candidates = self.items * (self.n + self.m + self.slots * self.capacity)
        return self.items * self.slots * HEADER_SIZE, candidates, self.programs * self.supertile_capacity

    def launch(self, function: Callable[..., None], buffers: Buffers, **keywords: Any) -> None:
        """Launch `function` as a kernel of the variant, with the buffers as its first argument."""
        compiler.launch(compiler.kernel(function, self.variant), self.programs, self.device, buffers, **keywords)

    def new_counters(self, *launches: int) -> Tensor:
        """Return the work counters for one launch of the descent, or for several."""
        return torch.zeros(*launches, self.items, COUNTERS_SIZE, dtype=torch.int64, device=self.device)

    def finish_descent(self, buffers: Buffers) -> None:
        """Wait for a descent that has been launched, and launch it again for as long as it pauses."""
        while (phase := float(buffers.scalars[:, layout.NEXT_PHASE].min())) != DONE:
            if phase == BEGIN:
                raise compiler.KernelError("The Triton kernel 'descend' stopped without a result. Use backend='torch'.")
            self.launch(descend, buffers, work_counters=self.new_counters())


def lists_of(sizes: Sequence[int], has_float32: bool, device: torch.device) -> dict[str, Tensor]:
    """Allocate the `Buffers` that hold lists, by name, given their `Grid.list_sizes`."""
    sizes = [size + -size % ALIGNMENT for size in sizes]
    integers = torch.empty(sum(sizes), dtype=torch.int32, device=device).split(sizes)
    lists = dict(zip(("list_headers", "candidates", "supertile_lists"), integers, strict=True))
    return lists | {"base_profits": torch.empty(sizes[1] * has_float32, dtype=torch.float32, device=device)}


def first_scalars(criteria: StopCriteria, state: SolverState, others: dict[int, Any]) -> list[Any]:
    """Return all scalars of a new descent, which are zero apart from these. `others` are given by their index."""
    given = dict(enumerate(criteria, layout.CRITERIA)) | dict(enumerate(state, layout.STATE)) | others
    return [given.get(index, 0.0) for index in range(SCALARS_SIZE)]


class Workspace(Grid):
    """The device memory of one problem, which the kernels take as its `buffers`."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(variant_of(problem), problem.a.device, problem.cost.shape)
        cost, fields = problem.cost, problem.a.new_zeros(FIELDS, self.items, self.n + self.m)
        torch.cat([problem.a, problem.b], 1, out=fields[WEIGHT])
        points = torch.cat(cost.tensors, 1) if cost.kernel_metric else cost.block(slice(None))
        if self.variant.has_float32:
            centred = points - points.mean(1, True)
            points32 = centred.float()
            torch.mul(centred.square_().sum(2), 0.5, out=fields[HALF_SQUARE])
        else:
            points32 = torch.empty(0, dtype=torch.float32, device=self.device)
        self.buffers = Buffers(
            points=points,
            points32=points32,
            fields=fields,
            scalars=None,  # every descent gets its own from `reset_scalars`
            parameters=upload(self.parameters(problem, points.shape[2], points.stride()), self.device),
            **lists_of(self.list_sizes, self.variant.has_float32, self.device),
        )

    @cached_property
    def rows(self) -> tuple[Tensor, ...]:
        """A view (B, n) of each field of the rows, by its index in `layout`."""
        return self.buffers.fields[..., : self.n].unbind()

    @cached_property
    def columns(self) -> tuple[Tensor, ...]:
        """The same for the columns, (B, m)."""
        return self.buffers.fields[..., self.n :].unbind()

    def reset_scalars(self, values: list[Any]) -> None:
        """Give a new descent its `first_scalars`. Each tensor among them is (B, 1).

        The buffer is a new one, since the results of the last descent are views of the old one.
        """
        # All plain numbers travel in one upload, and one `cat` puts the tensors in between.
        uploaded = upload([0.0 if isinstance(value, Tensor) else value for value in values], self.device)
        count = max(index for index, value in enumerate(values) if isinstance(value, Tensor)) + 1
        *singles, rest = uploaded.expand(self.items, -1).split([1] * count + [len(values) - count], 1)
        parts = [value if isinstance(value, Tensor) else single for value, single in zip(values, singles, strict=False)]
        self.buffers = self.buffers._replace(scalars=torch.cat([*parts, rest], 1))

    def run(self, function: Callable[..., None], **keywords: Any) -> None:
        self.launch(function, self.buffers, **keywords)


def upload(numbers: Sequence[Any], device: torch.device) -> Tensor:
    """Send numbers to the device without waiting for the work that it has queued."""
    return torch.tensor(numbers, dtype=torch.float64, device="cpu").to(device, non_blocking=True)
