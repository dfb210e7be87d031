"""The public functions that solve a Gromov-Wasserstein problem, and their result."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .core import progress as bars
from .core.autodiff import sparse
from .core.errors import describe_item, more_steps, warn
from .core.torch_func import outside_compile
from .divergences import Divergence
from .frontend.arrays import accepts_arrays, as_tensors
from .frontend.clouds import Marginals
from .frontend.settings import ACCURACY, Epsilon, Settings, read_outer_options
from .frontend.transport import warn_unconverged
from .problems.gromov.clouds import Cloud
from .problems.gromov.loop import Quadratic, descend
from .problems.gromov.reading import read_gromov_clouds, read_gromov_matrices
from .problems.gromov.starts import best_start
from .problems.gromov.tuning import MAX_STEPS
from .solution import Matches, Solution, solution_of

# Raise this when an older release would misread a pickled `GromovSolution`.
FORMAT = 1


@dataclass(frozen=True, eq=False)
class GromovSolution:
    """The result of `solve_gromov` or `solve_gromov_cost`, which is a local optimum. Every figure is given per item.

    Attributes:
        cost: The energy of the plan. It is differentiable in the points, features and matrices, with the plan detached.
        iterations: The linear problems that were solved after the search for a start.
        converged: Whether the last of them has converged, and a further one would gain less than `tol` of the energy.
    """

    cost: Tensor
    iterations: Tensor
    converged: Tensor
    _linear: Solution = field(repr=False)  # of the last linear problem, in float64
    _y: Tensor | None = field(repr=False)  # the target points, if there are any

    @cached_property
    def plan(self) -> Tensor:
        """π as a detached, coalesced sparse COO tensor (..., n, m), built on first use."""
        plan = self._linear.plan
        values = plan.values().to(self.cost.dtype)
        return sparse(plan.indices()[:, values != 0], values[values != 0], tuple(plan.shape))

    @accepts_arrays
    def apply(self, v: Tensor, transpose: bool = False) -> Tensor:
        """Return π·v, or πᵀ·v, without building π. The shapes are as in `Solution.apply`."""
        return self._linear.apply(v, transpose).to(torch.promote_types(self.cost.dtype, v.dtype))

    def barycentric_map(self) -> Tensor:
        """Return Σ_j π_ij y_j / Σ_j π_ij, (..., n, d of y). It is 0 for padding and for points without weight."""
        if self._y is None:
            raise ValueError("barycentric_map() needs points, but this solution is between matrices. Use apply(y).")
        masses = self._linear.apply(torch.ones_like(self._y[..., :1]))
        return (self._linear.apply(self._y) / masses.where(masses > 0, 1)).to(self.cost.dtype)

    def matches(self) -> Matches:
        """Return the pairs that are the heaviest of both their row and their column, as `Solution.matches` does."""
        pairs, confidence = self._linear.matches()
        return Matches(pairs, confidence.to(self.cost.dtype))

    def __getstate__(self) -> dict[str, Any]:
        state = {each.name: getattr(self, each.name) for each in fields(self)}
        state = {name: value.detach() if isinstance(value, Tensor) else value for name, value in state.items()}
        return state | {"format": FORMAT, "_linear": self._linear.__getstate__()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > FORMAT:
            raise ValueError("This GromovSolution was stored by a newer fdiv_ot. Upgrade fdiv_ot to open it.")
        linear = Solution.__new__(Solution)
        linear.__setstate__(state["_linear"])
        vars(self).update({each.name: state[each.name] for each in fields(self)}, _linear=linear)

    def __copy__(self) -> "GromovSolution":
        """Copy the fields directly. Going through the stored form would cut the copy from the graph."""
        return replace(self)


@outside_compile
@accepts_arrays
def solve_gromov(
    x: Tensor,
    y: Tensor,
    a: Tensor | None = None,
    b: Tensor | None = None,
    *,
    features: tuple[Tensor, Tensor] | None = None,
    alpha: float = 0.5,
    init: GromovSolution | Solution | Tensor | None = None,
    x_mask: Tensor | None = None,
    y_mask: Tensor | None = None,
    divergence: str | Divergence = "chi2",
    epsilon: Epsilon = None,
    tol: float = 1e-3,
    max_iter: int = MAX_STEPS,
    backend: str = "auto",
    accuracy: float = ACCURACY,
    progress: bool = False,
) -> GromovSolution:
    """Find a coupling π with a low energy Σ (‖x_i - x_k‖² - ‖y_j - y_l‖²)² π_ij π_kl, whatever the clouds' poses.

    Args:
        x, y: Clouds (..., n, d) and (..., m, d'), which may differ in dimension.
        features: A pair (u, v) of shapes (..., n, k) and (..., m, k). The energy is then `alpha` times the above, plus
            1 - `alpha` times Σ ‖u_i - v_j‖² π_ij.
        init: An earlier solution or a coupling (..., n, m) to start from, in place of the search for a start.
        epsilon: The weight of the divergence beside the energy. With None, each linear problem meets `accuracy`.
        tol: The bound on the marginal error, and on the share of the energy that a further step would gain.
        max_iter: The most linear problems to solve.

    The other arguments are those of `solve`.
    """
    settings = read_outer_options(locals(), MAX_STEPS)
    problem, target, dtype = read_gromov_clouds(x, y, features, alpha, Marginals(a, b, x_mask, y_mask), settings)
    x_side, y_side = (Cloud._make(each.detach() for each in side) for side in (problem.x, problem.y))
    plain = replace(problem, x=x_side, y=y_side)

    def start() -> Tensor:
        if init is None:
            return best_start(plain, settings)
        return plain.x.points.mT @ _times(init, plain.y.points, problem.shape, plain.x.points.shape[1])

    target = target.reshape(*problem.shape, *target.shape[1:])
    return _solved(problem, plain, start, settings, max_iter, dtype, target)


@outside_compile
@accepts_arrays
def solve_gromov_cost(
    Cx: Tensor,
    Cy: Tensor,
    a: Tensor | None = None,
    b: Tensor | None = None,
    *,
    M: Tensor | None = None,
    alpha: float = 0.5,
    init: GromovSolution | Solution | Tensor | None = None,
    x_mask: Tensor | None = None,
    y_mask: Tensor | None = None,
    divergence: str | Divergence = "chi2",
    epsilon: Epsilon = None,
    tol: float = 1e-3,
    max_iter: int = MAX_STEPS,
    backend: str = "auto",
    accuracy: float = ACCURACY,
    progress: bool = False,
) -> GromovSolution:
    """Find a coupling π with a low energy Σ (Cx_ik - Cy_jl)² π_ij π_kl, for two symmetric matrices.

    With costs M (..., n, m) between the sides, the energy is `alpha` times that plus 1 - `alpha` times Σ M_ij π_ij.
    """
    settings = read_outer_options(locals(), MAX_STEPS)
    problem, dtype = read_gromov_matrices(Cx, Cy, M, alpha, Marginals(a, b, x_mask, y_mask), settings)
    between = None if problem.between is None else problem.between.detach()
    plain = replace(problem, of_x=problem.of_x.detach(), of_y=problem.of_y.detach(), between=between)

    def start() -> Tensor:
        if init is None:
            return plain.best_start(settings)
        return _times(init, plain.of_y, problem.shape, plain.a.shape[1])

    return _solved(problem, plain, start, settings, max_iter, dtype, None)


def _times(init: Any, v: Tensor, shape: tuple[int, ...], n: int) -> Tensor:
    """Multiply v (B, m, k) by the coupling that `init` holds, scaled to unit mass."""
    init, wanted = as_tensors({"init": init})["init"], (*shape, n, v.shape[1])
    linear = init._linear if isinstance(init, GromovSolution) else init
    if not isinstance(linear, Solution | Tensor):
        raise TypeError(f"init is a {type(init).__name__}. Pass an earlier solution, a coupling, or None.")
    found = (*linear.f.shape, linear.g.shape[-1]) if isinstance(linear, Solution) else tuple(linear.shape)
    if found != wanted:
        raise ValueError(f"init couples {found}, but this problem has the shape {wanted}. Pass one of that, or None.")
    v = torch.cat([v, torch.ones_like(v[..., :1])], 2).reshape(*shape, v.shape[1], -1)
    product = linear.apply(v) if isinstance(linear, Solution) else linear.detach().to_dense().to(v) @ v
    product = product.detach().reshape(-1, n, v.shape[-1])
    if not (product.isfinite().all() and (product[..., -1].sum(1) > 0).all()):
        raise ValueError("init is not finite, or has no mass. Pass a coupling, or None.")
    return product[..., :-1] / product[..., -1:].sum(1, keepdim=True)


def _solved(
    problem: Quadratic,
    plain: Quadratic,
    start: Callable[[], Tensor],
    settings: Settings,
    steps: int,
    dtype: torch.dtype,
    target: Tensor | None,
) -> GromovSolution:
    """Solve the detached copy `plain` of a problem from its `start`, and warn of the items that fall short."""
    with bars.showing(settings.progress):
        outcome = descend(plain, start(), settings, steps)
    transport, batch = outcome.transport, outcome.transport.batch
    warn_unconverged([transport.failure()], batch)
    if not outcome.settled.all():
        where = describe_item(~outcome.settled, batch.shape)
        warn(f"The Gromov-Wasserstein energy is still falling{where} after {steps} steps. Pass {more_steps(steps)}.")
    return GromovSolution(
        cost=batch.unflattened(problem.measured(transport)[1]).to(dtype),
        iterations=batch.unflattened(outcome.iterations),
        converged=batch.unflattened(outcome.settled & transport.optimum.converged),
        _linear=solution_of(transport),
        _y=target,
    )
