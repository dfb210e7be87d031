"""Build kernels ahead of their first use."""

from typing import Any

import torch

from .api import fdiv_sinkhorn_loss, solve, solve_cost
from .backends import Backend
from .backends.background import requested_kernels
from .backends.entries import all_entries
from .backends.potentials import at_potentials
from .core.records import Iterate
from .core.tuning import LOW_DIMENSION
from .divergences import Divergence
from .frontend.settings import OPTIONS, read_options

# The clouds that trigger the builds have this many points, which is enough for them to be sorted.
POINTS = 40
# This stands for the tolerances of coarse levels, which are all loose enough to share their kernels.
LOOSE_TOL = 1e-3


def precompile(
    divergence: str | Divergence = "chi2",
    *,
    dimension: int | None = None,
    device: torch.device | str = "cpu",
    **options: Any,
) -> None:
    """Build every kernel that these settings may need into the disk cache, as for a container image.

    Args:
        dimension: The dimension of the points. None builds for every dimension and for cost matrices.
        options: Any options of `FDivSinkhornLoss`. Kernels differ by `cost`, and by whether `tol` is below 1e-6.
    """
    from .assignment.units import cheapest_units

    if unknown := options.keys() - {option.name for option in OPTIONS}:
        raise TypeError(f"precompile has no option {min(unknown)!r}. Pass those of FDivSinkhornLoss.")
    if dimension is not None and (not isinstance(dimension, int) or isinstance(dimension, bool) or dimension < 1):
        raise ValueError(f"dimension must be a positive integer, got {dimension!r}. Pass that of the points, or None.")
    settings, _ = read_options(options | {"divergence": divergence, "group": None})
    # Under "auto", torch would stand in for the missing kernels.
    backend = "numba" if settings.backend_on(torch.device(device)).name == "numba" else settings.backend
    chosen: dict[str, Any] = {"divergence": divergence, "backend": backend, "epsilon": 1.0}
    generator = torch.Generator().manual_seed(0)

    def draw(d: int) -> torch.Tensor:
        return torch.rand(POINTS, d, generator=generator, dtype=torch.float64, device="cpu").to(device)

    # A solve without its lightest columns is made at half the tolerance, and coarse levels at a loose one.
    for tol in {settings.tol, settings.tol / 2, max(settings.tol, LOOSE_TOL)}:
        solutions = []
        if callable(settings.cost) or dimension is None:
            solutions.append(solve_cost(draw(POINTS), tol=tol, **chosen))
        if not callable(settings.cost):
            dimensions = range(1, LOW_DIMENSION + 2) if dimension is None else (dimension,)
            for d in dimensions:
                fdiv_sinkhorn_loss(draw(d), draw(d), cost=settings.cost, tol=tol, **chosen)
            solutions += [solve(draw(d), draw(d), cost=settings.cost, tol=tol, **chosen) for d in dimensions]
        for solution in solutions:
            optimum = solution._transport.optimum
            _call_every_operation(optimum.backend, optimum.iterate)
            at_potentials(backend, optimum.problem, optimum.iterate.f, optimum.iterate.g, optimum.iterate.epsilon)
            solution.permutation()
            one = torch.ones_like(optimum.problem.b, dtype=torch.int64)
            cheapest_units(optimum.problem.cost, optimum.iterate.g, one, one, (), "permutation")  # as for large ones
            solution.rounded()


def build_requested() -> None:
    """Build the kernels that `backends.background` has started this process for."""
    divergence, tol, cost, dimension = requested_kernels()
    _factor_a_graph()  # This comes first because the torch backend, which serves meanwhile, may need it too.
    precompile(divergence, dimension=dimension, tol=tol, cost=cost or torch.cdist)


def _factor_a_graph() -> None:
    """Build the preconditioner of secant steps, by applying it to a graph of one edge."""
    from .backends.numba.newton.elimination import factored

    ones = torch.ones(1, 2, dtype=torch.float64, device="cpu")
    factored(ones.new_tensor([[[0, 1]]]), ones[:, :1], ones)(ones.clone())


def _call_every_operation(backend: Backend, iterate: Iterate) -> None:
    """Call each of the backend's operations once, since kernels are built on first use. The results are discarded."""
    f, g, everyone = iterate.f, iterate.g, torch.ones_like(iterate.epsilon[:, 0], dtype=torch.bool)
    backend.release()
    backend.schur_matvec(iterate, g, f, f, everyone)
    backend.links(f, g, iterate.epsilon, iterate.row_mass, iterate.column_mass)
    _factor_a_graph()
    backend.apply(iterate, f[..., None], transpose=True)
    backend.cost_gradients(iterate)
    all_entries(backend, iterate)
    backend.order(g[..., None], backend.problem.b)
    backend.build_kernels(iterate)
