"""Allocate the `Buffers` of one problem, divide the device's programs among its items, and launch kernels on them."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ...core.control import SolverState
from ...core.stopping import StopCriteria
from ...geometry.problem import Problem
from . import compiler, layout
from .layout import FIELDS, HALF_SQUARE, HEADER_SIZE, SCALARS_SIZE, WEIGHT, Buffers
from .tuning import MAX_CANDIDATES, MIN_BUSY_SHARE, MIN_LIST_CAPACITY, TILE
from .variant import variant_of


@cache
def concurrent_programs(device: torch.device) -> int:
    """Return how many programs the device runs at once.

    A program of the descent takes all registers of a multiprocessor. Triton's interpreter runs one after another.
    """
    return torch.cuda.get_device_properties(device).multi_processor_count if device.type == "cuda" else 1


class Workspace:
    """The device memory of one problem.

    Attributes:
        buffers: What the kernels take.
        rows: A view (B, n) of each field of the rows, by its index in `layout`.
        columns: The same for the columns, (B, m).
    """

    def __init__(self, problem: Problem) -> None:
        cost, (items, n, m), self.device = problem.cost, problem.cost.shape, problem.a.device
        self.variant, self.items, self.row_tiles = variant_of(problem), items, -(-n // TILE)
        self.programs_per_item = min(-(-concurrent_programs(self.device) // items), self.row_tiles)
        if torch.are_deterministic_algorithms_enabled():
            self.programs_per_item = 1  # one program alone adds in a fixed order
        slots = 2 * self.row_tiles + -(-m // TILE)
        capacity = min(max(n, m), max(MIN_LIST_CAPACITY, MAX_CANDIDATES // (items * slots)))

        fields = problem.a.new_zeros(FIELDS, items, n + m)
        self.rows, self.columns = (side.unbind() for side in fields.split((n, m), 2))
        self.rows[WEIGHT].copy_(problem.a)
        self.columns[WEIGHT].copy_(problem.b)
        points = torch.cat(cost.tensors, 1) if cost.kernel_metric else cost.block(slice(None))
        if self.variant.has_float32:
            centred = points - points.mean(1, True)
            points32 = centred.float()
            torch.mul(centred.square_().sum(2), 0.5, out=fields[HALF_SQUARE])
        else:
            points32 = torch.empty(0, dtype=torch.float32, device=self.device)
        parameters = {
            layout.ITEMS: items,
            layout.ROWS: n,
            layout.COLUMNS: m,
            layout.DIMENSION: points.shape[2],
            layout.PROGRAMS_PER_ITEM: self.programs_per_item,
            layout.LIST_CAPACITY: capacity,
            layout.TILES_PER_SUPERTILE: self._tiles_per_supertile(),
            layout.ITEM_STRIDE: points.stride(0),
            layout.ROW_STRIDE: points.stride(1),
            layout.COLUMN_STRIDE: points.stride(2),
            layout.MIN_EXPONENT: problem.min_exponent,
            layout.ORIGIN: problem.divergence.origin,
            layout.ROW_INVERSE_RHO: problem.rows.penalty.inverse_rho,
            layout.COLUMN_INVERSE_RHO: problem.columns.penalty.inverse_rho,
            layout.TRANSFORM_TOL: problem.transform_tol,
            layout.PHI_AT_ZERO: problem.phi_at_zero,
            layout.DROPPED_MASS: problem.dropped_mass,
            layout.CEILING: problem.ceiling,
        }
        self.buffers = Buffers(
            points=points,
            points32=points32,
            fields=fields,
            scalars=None,  # every descent gets its own from `reset_scalars`
            list_headers=fields.new_zeros(items, slots, HEADER_SIZE, dtype=torch.int32),
            candidates=fields.new_empty(items, n + m + slots * capacity, dtype=torch.int32),
            base_profits=points32.new_empty(items if self.variant.has_float32 else 0, n + m + slots * capacity),
            supertile_lists=fields.new_empty(items * self.programs_per_item, n + m, dtype=torch.int32),
            parameters=_upload([parameters[index] for index in range(len(parameters))], self.device),
        )

    def _tiles_per_supertile(self) -> int:
        """Return a power of two, since only such runs of a k-d order fill small boxes."""
        tiles = min(math.isqrt(self.row_tiles), int(self.row_tiles / (MIN_BUSY_SHARE * self.programs_per_item)))
        return 1 << (tiles.bit_length() - 1)

    def reset_scalars(
        self, criteria: StopCriteria, state: SolverState, total_b: Tensor, in_float32: bool, pause_step: Tensor | float
    ) -> None:
        """Give a new descent its scalars, which are zero apart from these. Each tensor among them is (B, 1).

        The buffer is a new one, since the results of the last descent are views of the old one.
        """
        given = dict(enumerate(criteria, layout.CRITERIA)) | dict(enumerate(state, layout.STATE))
        given |= {layout.TOTAL_B: total_b, layout.IN_FLOAT32: in_float32, layout.PAUSE_STEP: pause_step}
        values = [given.get(index, 0.0) for index in range(max(given) + 1)]
        # All plain numbers travel in one upload, and one `cat` puts the tensors in between.
        numbers, rest = [0.0 if isinstance(value, Tensor) else value for value in values], SCALARS_SIZE - len(values)
        uploaded = _upload(numbers + [0.0] * rest, self.device).expand(self.items, -1)
        *singles, zeros = uploaded.split([1] * len(values) + [rest], 1)
        parts = [value if isinstance(value, Tensor) else single for value, single in zip(values, singles, strict=True)]
        self.buffers = self.buffers._replace(scalars=torch.cat([*parts, zeros], 1))

    def launch(self, function: Callable[..., None], **keywords: Any) -> None:
        """Launch `function` as a kernel of this problem's variant, with the buffers as its first argument."""
        compiled = compiler.kernel(function, self.variant)
        compiler.launch(compiled, self.items * self.programs_per_item, self.device, self.buffers, **keywords)


def _upload(numbers: Sequence[float], device: torch.device) -> Tensor:
    """Send numbers to the device without waiting for the work that it has queued."""
    return torch.tensor(numbers, dtype=torch.float64, device="cpu").to(device, non_blocking=True)
