"""One problem as the kernels take it: its padded arrays, and the methods that launch a pass over them."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....core.records import Iterate
from ....core.trace import trace
from ....divergences import Divergence
from ....geometry.cost import BLOCK_PAIRS
from ....geometry.metrics import Quadratic
from ....geometry.problem import Problem
from ..compiler import kernel
from ..runtime import threads
from ..runtime.arrays import aligned, contiguous, fill_panels, padded, padded_size, panels, zeros
from ..runtime.lanes import WIDTH
from ..tuning import DENSE_PLAN_WORK, MAX_STORED_COSTS, MIN_FLOAT32_TOL
from .allocation import Sizes, new_accumulator, new_scratch, part_count
from .lists import NO_SPARSE_COSTS, PairList
from .sums import Accumulator, reduce_all
from .traversal import PassInputs, Scratch, traverse


class Variant(NamedTuple):
    """The properties of a problem that its passes are compiled for."""

    phi: Divergence
    metric: Any  # a subclass of `Metric`, which mypy would not take as hashable
    # These are `traversal`'s DIMENSION, BOXED and SINGLE.
    dimension: int
    boxed: bool
    single: bool

    def kernel(self, function: Callable[..., None], **choices: Any) -> Any:
        """Return the kernel for this variant. Links are sought among near pairs, even where the plan has all pairs."""
        boxed = self.boxed or (self.dimension > 0 and "LINKING" in choices)
        shape = {"QUADRATIC": self.metric.is_quadratic, "DIMENSION": self.dimension, "BOXED": boxed}
        return kernel(function, phi=self.phi, metric=self.metric, SINGLE=self.single, **shape, **choices)


class Layout:
    """The arrays of a problem with `items` items of n rows and m columns.

    The rows are padded to `groups` groups of eight, and the columns to `width`. Each item's groups are cut into
    `parts`, which threads can take separately.
    """

    def __init__(self, problem: Problem) -> None:
        cost, cores = problem.cost, threads.cores()
        self.problem, self.cores = problem, cores
        self.items, self.n, self.m = cost.shape
        self.groups, self.width = padded_size(self.n) // WIDTH, padded_size(self.m)
        self.a, self.b, self.mass = padded(problem.a), padded(problem.b), contiguous(problem.columns.mass)[:, 0]
        self.block_groups = max(1, BLOCK_PAIRS // (self.items * self.width * WIDTH))  # in a block of costs
        self.all_items = np.ones(self.items, np.bool_)
        self.parts = part_count(self.n, self.items, cores)
        self.single = problem.tol >= MIN_FLOAT32_TOL
        # The dimension is 0 where costs are read from a matrix. One kernel serves all dimensions up to three.
        self.dimension = max(3, cost.tensors[0].shape[2]) if cost.has_box_bounds else 0
        self.sizes = Sizes(self.items, self.groups, self.width, self.dimension, self.parts, cores)
        self.boxed = self.dimension > 0 and problem.min_exponent > -math.inf
        self.variant = Variant(
            phi=problem.divergence,
            metric=cost.kernel_metric or Quadratic,
            dimension=self.dimension,
            boxed=self.boxed,
            single=self.single,
        )
        self.pair_list: PairList | None = None
        self.sparse_costs = NO_SPARSE_COSTS
        if pattern := cost.pattern:
            sides = zip(pattern.indices[1:], (self.a, self.b), strict=True)
            rows, columns = ((pattern.item.numpy() * w.shape[1] + line.numpy()).astype(np.uint32) for line, w in sides)
            self.restrict_to(PairList(rows, columns, contiguous(cost.tensors[0])))
        self.certified_for: tuple[Tensor, ...] = ()  # the g and ε whose whole plan the listed pairs are proven to hold
        self.y = zeros(self.items, self.dimension, self.width)
        if self.dimension:
            y = cost.tensors[1].numpy().swapaxes(1, 2)
            self.y[:, : y.shape[1], : self.m] = y

    def restrict_to(self, pair_list: PairList | None) -> None:
        """Make the passes visit only the listed pairs from now on, or all pairs again if given None."""
        self.pair_list = pair_list
        self.sparse_costs = pair_list.to_csr(self.items, self.a.shape[1], self.width) if pair_list else NO_SPARSE_COSTS

    def transposed(self) -> "Layout":
        flipped = Layout(self.problem.transposed())
        if self.pair_list and not flipped.pair_list:
            flipped.restrict_to(self.pair_list.transposed())
        return flipped

    @property
    def has_all_costs(self) -> bool:
        """Whether one kernel can pass over all rows, with no need for Python to compute blocks of costs."""
        return self.pair_list is not None or self.row_panels is not None

    def run(self, compiled: Any, passes: float, *arguments: Any) -> None:
        """Run a kernel that does about the work of so many `passes` over all pairs."""
        work = passes * self.items * self.groups * self.width * (1 if self.problem.has_sparse_plan else DENSE_PLAN_WORK)
        work = passes * len(self.sparse_costs.costs) if self.pair_list else work
        threads.run(compiled, min(self.items * self.parts, self.cores), work, *arguments)

    def visit(
        self,
        action: Callable[..., None],
        iterate: Iterate,
        operands: Any,
        active: np.ndarray,
        groups: range | None = None,
    ) -> None:
        """Run `action` at an iterate, on the given groups of rows or on all, for the `active` (B,) items.

        Listed pairs are dropped first, unless they are proven to hold this iterate's whole plan.
        """
        if self.pair_list and not all(map(torch.equal, self.certified_for, (iterate.g, iterate.epsilon))):
            trace("screened pairs dropped", rows=self.n, columns=self.m)
            self.restrict_to(None)
        self.traverse(self.inputs_at(iterate.g, iterate.z, iterate.epsilon), operands, active, groups, action=action)

    def traverse(
        self, inputs: PassInputs, operands: Any, active: np.ndarray, groups: range | None = None, **choices: Any
    ) -> None:
        """Run `traversal.traverse` with these choices, once for each block of rows."""
        for block in self.blocks(inputs, groups):
            self.run(self.variant.kernel(traverse, **choices), 1, block, self.new_scratch(), active, operands)

    def inputs_at(self, g: Tensor, z: Tensor, epsilon: Tensor) -> PassInputs:
        """Return the inputs of a pass at the tensors g (B, m), z (B, n) and ε (B, 1)."""
        weighted_g = np.where(self.b > 0, padded(g), -math.inf)
        return self.inputs(weighted_g, padded(z, repeat=True), contiguous(epsilon[:, 0]))

    def inputs(self, g: np.ndarray, z: np.ndarray, epsilon: np.ndarray) -> PassInputs:
        """Return the inputs of a pass over all groups. Unless `has_all_costs`, they must go through `blocks`."""
        problem, x = self.problem, np.empty((0, 0, 0)) if self.pair_list or self.row_panels is None else self.row_panels
        return PassInputs(
            x=x,
            y=self.y,
            a=self.a,
            b=self.b,
            g=g,
            z=z,
            epsilon=epsilon,
            mass=self.mass,
            shortlists=np.empty((self.items, 0), np.uint32),
            keeps_shortlists=~self.all_items,
            sparse_costs=self.sparse_costs,
            min_exponent=problem.min_exponent,
            min_density=problem.min_density,
            inverse_rho=problem.rows.penalty.inverse_rho,
            ceiling=problem.ceiling,
            transform_tol=problem.transform_tol,
            root_tol=problem.root_tol,
            first_group=0,
            last_group=self.groups,
            parts=self.parts,
        )

    def blocks(self, inputs: PassInputs, groups: range | None = None) -> Iterator[PassInputs]:
        """Yield the inputs for the groups all at once, or block by block if their costs must be computed."""
        groups = groups or range(self.groups)
        if self.pair_list:
            yield inputs._replace(first_group=groups.start, last_group=groups.stop)
            return
        step = self.block_groups if self.row_panels is None else len(groups)
        for start in range(groups.start, groups.stop, step):
            stop = min(start + step, groups.stop)
            if self.row_panels is None:
                x = panels(self.problem.cost.block(slice(start * WIDTH, stop * WIDTH)), self.width)
            else:
                x = self.row_panels if self.dimension else np.ascontiguousarray(self.row_panels[:, start:stop])
            yield inputs._replace(x=x, first_group=start, last_group=stop)

    @cached_property
    def row_panels(self) -> np.ndarray | None:
        """`PassInputs.x` for all rows, or None if the costs are too many to keep."""
        cost = self.problem.cost
        if self.dimension:
            return panels(cost.tensors[0], self.dimension)
        too_large = not cost.is_stored and math.prod(cost.shape) > MAX_STORED_COSTS
        if too_large:
            return None
        array = aligned(self.items, self.groups, self.width * WIDTH)
        for first in range(0, self.groups, self.block_groups):
            fill_panels(cost.block(slice(first * WIDTH, (first + self.block_groups) * WIDTH)), array, first)
        return array

    def release(self) -> None:
        """Drop the panels, which may take memory for every pair."""
        self.__dict__.pop("row_panels", None)

    def new_scratch(self) -> Scratch:
        return new_scratch(None, self.sizes)

    def accumulator(self, channels: int) -> Accumulator:
        return new_accumulator(None, self.sizes, channels)

    def reduced(self, sums: Accumulator) -> np.ndarray:
        """Reduce the parts' sums, and return the totals as (B, m, channels)."""
        threads.run(kernel(reduce_all), self.items * self.parts, sums.totals.size, sums)
        return self.totals(sums)

    def totals(self, sums: Accumulator) -> np.ndarray:
        """Return the totals of sums that have been reduced already, as (B, m, channels)."""
        return sums.totals.reshape(self.items, -1, sums.channels)[:, : self.m]
