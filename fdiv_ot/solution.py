"""`Solution`, the result of a solve, with the plan and all that is computed from it on demand."""

import math
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .core.autodiff import opaque
from .core.coupling import Coupling, draw, mutual_best
from .core.devices import picked
from .frontend.arrays import accepts_arrays
from .frontend.batch import Frame
from .frontend.checks import check_tensor
from .frontend.chunks import ChunkedSolve, WarmStartCache, caching_solver, chunks_of
from .frontend.clouds import Clouds
from .frontend.plan_products import barycentres, times_plan
from .frontend.potentials import potential_at
from .frontend.transport import Transport
from .solver.residuals import duality_gap
from .solver.upper_bound import upper_bound
from .stored.state import Stored, packed, unpacked


class Matches(NamedTuple):
    """K matched pairs from all items of a batch, each with a confidence."""

    pairs: Tensor  # (K, leading dimensions + 2), laid out as by `torch.nonzero`: item, row, column
    confidence: Any  # a tensor (K,) in (0, 1]; None from `FDivMatching.assign` with confidence=False


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of `solve` or `solve_cost`. Every figure is given per item, and is measured on the whole problem.

    Attributes:
        cost: <C, π>. With gradient="envelope" its gradient is that of `objective`.
        objective: OT(a, b), taken from the dual, whose error is of second order in the marginals'.
        f, g: float64 potentials with π_ij = a_i b_j φ*'((f_i + g_j - C_ij) / ε), and <a, f> = <b, g> if
            balanced. They are defined at zero weights too, and are 0 on padding. With `mass`, f is at most 0, and the
            largest g is the price of the last unit of mass.
        epsilon: The ε that was used, in float64.
        marginal_error: The L1 error of both marginals together; if unbalanced, their distance from the
            marginals that are optimal for f and g, relative to the exact side's mass or a mean of both.
        duality_gap: The distance between the plan's primal value and `objective`.
        iterations: Steps taken, on all levels and stages together.
        converged: Whether the stopping test of docs/algorithm.md holds. Among other things, `marginal_error` is then
            at most `tol`, and with epsilon=None the cost exceeds exact transport by at most `accuracy`.
    """

    cost: Tensor
    objective: Tensor
    f: Tensor = field(repr=False)
    g: Tensor = field(repr=False)
    epsilon: Tensor
    marginal_error: Tensor
    duality_gap: Tensor
    iterations: Tensor
    converged: Tensor
    _origin: Transport | ChunkedSolve | Stored = field(repr=False)

    @cached_property
    def lower_bound(self) -> Tensor:
        """A proven lower bound on exact transport, which holds at any ε, converged or not. It is detached.

        If unbalanced, exact transport includes the marginals' penalties.
        """
        return _rounded_down(self._transport.batch, self._transport.optimum.lower_bound[:, 0])

    @cached_property
    def upper_bound(self) -> Tensor:
        """The cost of an exactly feasible plan, and so a proven upper bound on exact transport. It is detached.

        It holds at any ε, converged or not, and is computed on first use. If unbalanced, it includes the marginals'
        penalties. It is inf if forbidden pairs leave no coupling.
        """
        return -_rounded_down(self._transport.batch, -opaque(lambda: upper_bound(self._transport.optimum)))

    @property
    def stats(self) -> Mapping[str, Any]:
        """What the solver did. The counts are int64 tensors with one entry for each item.

        - "newton_steps": The steps on all levels together. It is 0 for method="sinkhorn".
        - "passes": The passes over the pairs. One on a coarse level counts for a quarter of one on the next finer.
        - "cg_iterations": The iterations of conjugate gradients, counted in the same way.
        - "levels": The multiscale levels, the problem itself included.
        - "start": The name of the start that led to the result: "cold", "multiscale", "warm", "symmetric",
          "transposed", "pruned", "replicated", "direct" or "sinkhorn". docs/algorithm.md describes them. If a large
          batch was solved in chunks from different starts, their names are separated by commas.

        It is empty for a solution that was stored by a release without `stats`.
        """
        if isinstance(self._origin, Stored):
            return dict(self._origin.stats)
        stats = self._origin.stats._asdict()
        shape = self.iterations.shape
        return {name: value if name == "start" else value.reshape(shape).clone() for name, value in stats.items()}

    @cached_property
    def plan(self) -> Tensor:
        """π as a coalesced sparse COO tensor (..., n, m), built on first use.

        Its values carry derivatives with gradient="implicit", and are detached otherwise.
        """
        batch = self._transport.batch
        # The plan is cached, so it must not depend on where it is first read.
        with torch.inference_mode(False), torch.enable_grad():
            return self._coupling.to_sparse(batch.shape, batch.dtype)

    @accepts_arrays
    def apply(self, v: Tensor, transpose: bool = False) -> Tensor:
        """Return π·v for v of shape (..., m) or (..., m, k), or πᵀ·v with n in place of m, without building π.

        v is a matrix per item if it has more dimensions than `g`, else a vector. Leading dimensions broadcast.
        """
        batch = self._transport.batch
        check_tensor("v", v, "(..., points)")
        count, is_vector = batch.cost.shape[1 if transpose else 2], v.dim() <= len(batch.shape) + 1
        matrix = v[..., None] if is_vector else v
        leading = zip(matrix.shape[-3::-1], reversed(batch.shape), strict=False)
        fits = matrix.dim() <= len(batch.shape) + 2 and all(size in (1, wanted) for size, wanted in leading)
        if not fits or matrix.shape[-2] != count or v.device != self.g.device:
            wanted = (*batch.shape, count)
            raise ValueError(
                f"v has shape {tuple(v.shape)} on {v.device}. Pass {wanted}, or that with one more "
                f"dimension last, on {self.g.device}."
            )
        flat = matrix.double().expand(*batch.shape, *matrix.shape[-2:]).reshape(-1, *matrix.shape[-2:])
        product = batch.float64_result(times_plan(self._transport, flat, transpose))
        product = product.to(torch.promote_types(batch.dtype, v.dtype))
        return product[..., 0] if is_vector else product

    @accepts_arrays
    def barycentric_map(self, points: Tensor | None = None) -> Tensor:
        """Return Σ_j π_ij y_j / Σ_j π_ij, where each source point goes on average, (..., n, d).

        Given new `points` (..., k, d), it maps those instead, with their potentials from the c-transform of g.
        """
        return barycentres(self._transport, points)

    @accepts_arrays
    def potential(self, points: Tensor, side: str = "x") -> Tensor:
        """Return f at new source `points` (..., k, d), or g at new target points for side="y", as float64 (..., k).

        It is the c-transform of the other side's potential, so it agrees with `f` or `g` at the solved points. It is
        differentiable in `points`, and with gradient="implicit" in the inputs of the solve too.
        """
        if side == "y":
            self._refuse_group("potential")
        return potential_at(self._transport, (self.f, self.g), points, side)

    def matches(self) -> Matches:
        """Return the pairs that are the heaviest of both their row and their column.

        The confidence is π_ij / min(a_i, b_j): the share of the lighter point that the pair carries.
        """
        batch, plan = self._transport.batch, self._whole("matches")
        best = mutual_best(plan)
        a, b = (picked(weights, line[best]) for weights, line in zip(self._weights, plan.lines(), strict=True))
        confidence = (plan.mass[best] / a.minimum(b)).clamp_max(1)
        return Matches(plan.indices(batch.shape).T[best], confidence.to(batch.dtype))

    def sample(self, k: int, generator: torch.Generator | None = None) -> Tensor:
        """Draw k pairs (i, j) for each item from π, with replacement, and return them as (..., k, 2)."""
        if not isinstance(k, Integral) or k < 0:
            raise ValueError(f"k must be an integer of 0 or more, got {k!r}. Pass the number of pairs to draw.")
        return self._transport.batch.unflattened(draw(self._whole("sample"), k, generator))

    def permutation(self) -> Tensor:
        """Return each row's column in an exactly optimal one-to-one assignment, (..., n) int64, with -1 on padding.

        It needs equally many real points on both sides, of equal weight. The potentials only speed it up.
        """
        from .frontend.permutation import optimal_permutation

        batch, optimum = self._transport.batch, self._transport.optimum
        self._refuse_group("permutation")
        if not optimum.problem.balanced:
            raise ValueError(
                f"permutation() assigns every point, but {self._relaxed} is set. Unset it, or use matches()."
            )
        return batch.unflattened(optimal_permutation(batch, optimum))

    def rounded(self) -> Tensor:
        """Return a detached sparse coupling with exact marginals, and fewer than n + m entries more than `plan`.

        Mass that is left over goes to near partners, and never to a forbidden pair.
        """
        from .frontend.rounding import with_exact_marginals

        batch, optimum = self._transport.batch, self._transport.optimum
        if not optimum.problem.balanced:
            raise ValueError(f"rounded() needs marginals to round to, but {self._relaxed} is set. Use .plan.")
        return with_exact_marginals(self._whole("rounded"), batch, optimum).to_sparse(batch.shape, batch.dtype)

    def to_torch_sparse(self) -> Any:
        """Return the plan as a `torch_sparse.SparseTensor`. A batch becomes a block-diagonal matrix (B·n, B·m)."""
        try:
            from torch_sparse import SparseTensor
        except ImportError as error:
            raise ImportError(
                "to_torch_sparse() needs the package torch-sparse. "
                "Install it with: pip install --no-build-isolation torch-scatter torch-sparse"
            ) from error
        plan, values = self._coupling, self._coupling.mass.to(self._transport.batch.dtype)
        (items, n, m), (row, column) = plan.size, (line[values != 0] for line in plan.lines())
        return SparseTensor(
            row=row, col=column, value=values[values != 0], sparse_sizes=(items * n, items * m), is_sorted=True
        )

    def __getstate__(self) -> dict[str, Any]:
        results = {each.name: getattr(self, each.name) for each in fields(self) if each.name != "_origin"}
        return packed(results, self.stats, self._transport if isinstance(self._origin, ChunkedSolve) else self._origin)

    def __setstate__(self, state: dict[str, Any]) -> None:
        results, origin = unpacked(state)
        vars(self).update(results, _origin=origin)

    def __copy__(self) -> "Solution":
        """Copy the attributes directly. Going through the stored form would cut the copy from the graph."""
        clone = type(self).__new__(type(self))
        vars(clone).update(vars(self))
        return clone

    def __deepcopy__(self, memo: dict) -> "Solution":
        clone = memo[id(self)] = type(self).__new__(type(self))
        vars(clone).update(deepcopy(vars(self), memo))
        return clone

    @cached_property
    def _transport(self) -> Transport:
        """The solved batch. It is rebuilt on first use if it was solved in chunks or loaded from a pickle."""
        return self._origin if isinstance(self._origin, Transport) else self._origin.rebuilt()

    @cached_property
    def _coupling(self) -> Coupling:
        """The plan's entries in the user's order, in float64."""
        transport = self._transport
        batch = transport.batch
        with torch.inference_mode(False), torch.enable_grad():
            item, row, column, _ = transport.entries
            mass = transport.plan_values()
            if batch.nan_mask is not None:  # items with non-finite input get no entries
                item, row, column, mass = (part[batch.nan_mask[item] == 0] for part in (item, row, column, mass))
            row, column = batch.x.user_index(item, row), batch.y.user_index(item, column)
            return Coupling.of_distinct(item, row, column, mass, batch.cost.shape)

    def _whole(self, method: str) -> Coupling:
        """Return the plan's entries for the named method, which needs all rows and so refuses a shared problem."""
        self._refuse_group(method)
        return self._coupling

    def _refuse_group(self, method: str) -> None:
        if self._transport.settings.is_shared:
            raise NotImplementedError(
                f"{method}() needs the whole plan, but with group a rank has only its rows. Leave group out."
            )

    @property
    def _relaxed(self) -> str:
        """The name of the option that makes a problem other than balanced."""
        return "unbalanced" if self._transport.settings.mass is None else "mass"

    @property
    def _weights(self) -> list[Tensor]:
        """The weights a (B, n) and b (B, m) that were solved for, in the user's order."""
        sides = self._transport.batch.x, self._transport.batch.y
        weights = [side.restored(side.weights) for side in sides]
        return weights if self._transport.is_implicit else [side.detach() for side in weights]


def _rounded_down(frame: Frame, bound: Tensor) -> Tensor:
    """Return a lower bound (B,) in the user's shape and dtype, where it is still one."""
    bound = frame.float64_result(bound).detach()
    rounded = bound.to(frame.dtype)
    return rounded.where(rounded <= bound, rounded.nextafter(rounded.new_tensor(-math.inf)))


def solution_of(transport: Transport) -> Solution:
    return _presented(transport.batch, _figures(transport), transport)


def solution_of_clouds(clouds: Clouds, cache: WarmStartCache | None = None) -> Solution:
    """Solve the problems between two clouds, in chunks if the batch is large, and return their `Solution`."""
    settings = clouds.settings
    if len(chunks_of(clouds)) == 1:
        return solution_of(caching_solver(settings, cache)(clouds.batch(), "xy", None, None))
    chunked = ChunkedSolve(clouds, settings, lambda batch, solver: _figures(solver(batch, "xy", None, None)), cache)
    figures = chunked.values(keep=True)
    # The cost and the objective are differentiable, and with gradient="implicit" so are f and g, which follow them.
    varying = 4 if settings.gradient == "implicit" else 2
    return _presented(clouds.frame, (*figures[:varying], *(figure.detach() for figure in figures[varying:])), chunked)


def _figures(transport: Transport) -> tuple[Tensor, ...]:
    """Return the public fields of a `Solution` in their order, each flat and in float64."""
    batch, optimum = transport.batch, transport.optimum
    a, b = (side.weights if transport.is_implicit else side.weights.detach() for side in (batch.x, batch.y))
    f, g = (potential.clone() for potential in transport.potentials)
    # The solver leaves out the columns without weight, and has no reason to place soft ones without mass.
    if batch.y.has_real_zeros() or not optimum.problem.columns.penalty.is_hard:
        g = g + opaque(optimum.massless_shift)
    if optimum.problem.balanced:  # f + c and g - c give the same plan, so choose the c with <a, f> = <b, g>
        shift = ((b * g).sum(1, True) - optimum.problem.rows.total((a * f).sum(1, True))) / 2
        f, g = f + shift, g - shift
    return (
        transport.cost,
        transport.objective,
        batch.x.restored(f),
        batch.y.restored(g),
        optimum.iterate.epsilon[:, 0].clone(),
        optimum.residuals.error[:, 0].clone(),
        duality_gap(optimum.problem, optimum.iterate),
        optimum.iterations[:, 0].double(),
        optimum.converged.double(),
    )


def _presented(frame: Frame, figures: tuple[Tensor, ...], origin: Transport | ChunkedSolve) -> Solution:
    """Build a `Solution` from the output of `_figures`, in the user's shape and dtype and with the NaN mask applied."""
    cost, objective, f, g, epsilon, error, gap, iterations, converged = figures
    plain = frame if frame.nan_mask is None else replace(frame, nan_mask=frame.nan_mask.detach())
    error = plain.float64_result(error)
    return Solution(
        cost=frame.result(cost),
        objective=frame.result(objective),
        f=plain.float64_result(f),
        g=plain.float64_result(g),
        epsilon=frame.unflattened(epsilon),
        marginal_error=error.to(frame.dtype),
        duality_gap=plain.result(gap),
        iterations=frame.unflattened(iterations).long(),
        converged=frame.unflattened(converged > 0) & ~error.isnan(),
        _origin=origin,
    )
