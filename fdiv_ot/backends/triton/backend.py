"""The Triton backend: each operation as a launch. A whole descent is one, and only `entries` waits for its result."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import groupby

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...core import progress
from ...core.control import JUST_TRANSFORM, Aim, Course
from ...core.residuals import Findings
from ...geometry.costs import BLOCK_PAIRS, Points
from ...geometry.outliers import Cloud
from ...geometry.problem import Entries, Field, Iterate, Outcome, Pulled, Stakes
from ..torch.backend import Backend
from . import descent, job, operations, ordering
from . import outliers as fence
from .job import TILE
from .workspace import Workspace

# A launch takes about so many steps times nodes. It then pauses, to let in a Ctrl-C and a display's watchdog.
STEPS_TIMES_NODES = 2**21
FEWEST_STEPS = 16


class TritonBackend(Backend):
    skips_far_pairs = True
    direct_points = job.DIRECT_POINTS

    @cached_property
    def workspace(self) -> Workspace:
        return Workspace(self.problem)

    order = staticmethod(ordering.spatial_order)

    def drawn_in(self, side: int) -> Cloud:
        if side == 0 and self.problem.ranks.count > 1:
            return super().drawn_in(side)
        return fence.drawn_in(self.problem.cost.tensors[side], (self.problem.a, self.problem.b)[side])

    def transform(
        self, g: Tensor, epsilon: Tensor, previous: Iterate | None = None, active: Tensor | None = None
    ) -> Iterate:
        return self.descent(g, previous, Course(epsilon), JUST_TRANSFORM).iterate

    def transform_once(self, g: Tensor, epsilon: Tensor, rough: bool = False) -> Iterate:
        return self.descent(g, None, Course(epsilon), JUST_TRANSFORM._replace(rough=float(rough)), None, rough).iterate

    def fused_descent(
        self, g: Tensor, course: Course, aim: Aim, stakes: Stakes | None, gradients: bool
    ) -> Outcome | None:
        """Links add up in no fixed order, so a deterministic descent is left to the host."""
        if torch.are_deterministic_algorithms_enabled():
            return None
        return self.descent(g, None, course, aim, stakes, isinstance(aim.steps, Tensor) or aim.steps > 0)

    def descent(
        self,
        g: Tensor,
        previous: Iterate | None,
        course: Course,
        aim: Aim,
        stakes: Stakes | None = None,
        rough: bool = False,
    ) -> Outcome:
        """`rough`: whether it starts in float32, where there is a way."""
        space, (items, n, m) = self.workspace, self.problem.cost.shape
        space.columns[job.BASE].copy_(g)
        _assign(space.rows[job.Z], math.inf if previous is None else previous.z)
        for field, values in zip((job.PRICE, job.STRIDE, job.FAR), stakes or Stakes(), strict=False):
            _assign(space.columns[field], values)
        rough, steps = rough and space.variant.rough, max(FEWEST_STEPS, STEPS_TIMES_NODES // (n + m))
        is_brief = not isinstance(aim.steps, Tensor) and aim.steps <= steps
        space.begin([*aim, *course, self.problem.masses[1], 0.0, rough, math.inf if is_brief else course.steps + steps])
        state = space.job.state.split(1, 1)
        course = Course(*state[job.COURSE :][: job.COURSE_SIZE])
        found = Findings(*state[job.FINDINGS :][: job.FINDINGS_SIZE])
        progress.follow(self.problem.cost.shape, lambda: (course.steps, course.epsilon, found.error))
        while True:
            space.run(descent.run, g.new_zeros(items, descent.BOARD, dtype=torch.int64))
            if is_brief or not course.going.any():
                break
            state[job.LAST_STEP].add_(steps)
            state[job.PHASE].zero_()
        rows, columns = (side.unbind() for side in space.job.nodes[: job.WEIGHT].clone().split((n, m), 2))
        iterate = Iterate(state[job.EPSILON], columns[job.POTENTIAL], *rows, *columns[job.MASS : job.ECHO + 1])
        self._stored = None if aim.rough else iterate  # only one that ends in float64 leaves lists for the rest
        return Outcome(iterate, found, course, space.job.state[:, job.PASSES : job.PRODUCTS + 1].long())

    def round_trip(
        self, iterate: Iterate, v: Tensor, offset: Tensor, scale: Tensor, active: Tensor
    ) -> tuple[Tensor, Tensor]:
        space = self._listing(iterate)
        space.columns[job.SENT].copy_(v)
        space.columns[job.RECEIVED].zero_()
        space.rows[job.RECEIVED].copy_(offset)
        space.rows[job.DIAGONAL].copy_(scale)
        space.run(operations.round_trip)
        return space.rows[job.DIRECTION].clone(), space.columns[job.RECEIVED].clone()

    def entries(self, iterate: Iterate) -> Iterator[Entries]:
        counts = self._counts(iterate)
        sizes = pad(counts.sum(0), (0, -counts.shape[1] % TILE)).view(-1, TILE).sum(1)
        return self._pieces(iterate, counts, sizes.cumsum(0).tolist())

    def count(self, iterate: Iterate) -> Tensor:
        return self._counts(iterate).sum(1, True).double()

    def _counts(self, iterate: Iterate) -> Tensor:
        space, counts = self._listing(iterate), iterate.f.new_zeros(iterate.f.shape, dtype=torch.int64)
        space.run(operations.collect, 0, space.row_tiles, counts, 0, counts, space.job.nodes)
        return counts

    def _pieces(self, iterate: Iterate, counts: Tensor, ends: list[int]) -> Iterator[Entries]:
        """Runs of tiles with about BLOCK_PAIRS entries each. `ends` counts the entries through each tile."""
        first = listed = 0
        for _, run in groupby(ends, lambda end: end // BLOCK_PAIRS):
            last = first + len(list(run))
            rows, size = slice(first * TILE, last * TILE), ends[last - 1] - listed
            places, index, t = torch.zeros_like(counts), counts.new_empty(3, size), iterate.f.new_empty(size)
            if size:
                places[:, rows] = counts[:, rows].flatten().cumsum(0).view(len(counts), -1) - counts[:, rows]
                self._listing(iterate).run(operations.collect, first, last, places, size, index, t)
            yield Entries(index[0], index[1], index[2], t)
            first, listed = last, listed + size

    def apply(self, iterate: Iterate, v: Tensor, transpose: bool) -> Tensor:
        _, n, m = self.problem.cost.shape
        operand = pad(v.mT, (0, m) if transpose else (n, 0)).contiguous()
        result = torch.zeros_like(operand)
        self._listing(iterate).run(operations.apply, v.shape[2], int(transpose), operand, result)
        return result.split((n, m), 2)[transpose].mT

    def pull(self, iterate: Iterate, field: Field, gradients: int = 2) -> Pulled:
        space, sides = self._listing(iterate), self.problem.cost.shape[1:]
        shifts = torch.cat([field.u, field.v], 1)
        sums, gradient = torch.zeros_like(shifts), shifts.new_zeros(space.job.points.shape if gradients else 1)
        space.run(operations.pull, torch.cat([field.plan, field.tilt], 1), shifts, sums, gradients, gradient)
        rows, columns = sums.split(sides, 1)
        if not gradients:
            return Pulled(rows, columns, ())
        return Pulled(rows, columns, gradient.split(sides, 1) if isinstance(self.problem.cost, Points) else (gradient,))

    def release(self) -> None:
        super().release()
        self.__dict__.pop("workspace", None)

    def _listing(self, iterate: Iterate) -> Workspace:
        """The workspace, with the lists of this iterate."""
        if self._stored is not iterate:
            TritonBackend.transform(self, iterate.g, iterate.epsilon, iterate)
            self.workspace.rows[job.Z].copy_(iterate.z)
            self._stored = iterate
        return self.workspace


def _assign(field: Tensor, values: Tensor | float) -> None:
    field.copy_(values) if isinstance(values, Tensor) else field.fill_(values)
