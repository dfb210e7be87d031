"""Build kernels ahead of their first use."""

from typing import Any

import torch

from .api import solve, solve_cost
from .divergences import Divergence
from .frontend.settings import OPTIONS, read_options
from .geometry.costs import LOW_DIMENSION

POINTS = 40


def precompile(
    divergence: str | Divergence = "chi2",
    *,
    dimension: int | None = None,
    device: torch.device | str = "cpu",
    **options: Any,
) -> None:
    """Build every kernel that these settings may need into the disk cache, as for a container image.

    Args:
        dimension: Of the points. None builds for every dimension and for cost matrices.
        options: Those of `FDivSinkhornLoss`. Kernels differ by `cost`, and by whether `tol` is below 1e-6.
    """
    if unknown := options.keys() - {option.name for option in OPTIONS}:
        raise TypeError(f"precompile has no option {min(unknown)!r}. Pass those of FDivSinkhornLoss.")
    if dimension is not None and (not isinstance(dimension, int) or isinstance(dimension, bool) or dimension < 1):
        raise ValueError(f"dimension must be a positive integer, got {dimension!r}. Pass that of the points, or None.")
    settings, _ = read_options(options | {"divergence": divergence, "group": None})
    chosen: dict[str, Any] = {"divergence": divergence, "backend": settings.backend, "epsilon": 1.0}
    generator = torch.Generator().manual_seed(0)

    def draw(d: int) -> torch.Tensor:
        return torch.rand(POINTS, d, generator=generator, dtype=torch.float64, device="cpu").to(device)

    # A solve without its lightest columns is made at half the tolerance, and coarse levels at a loose one.
    for tol in {settings.tol, settings.tol / 2, max(settings.tol, 1e-3)}:
        solutions = []
        if callable(settings.cost) or dimension is None:
            solutions.append(solve_cost(draw(POINTS), tol=tol, **chosen))
        if not callable(settings.cost):
            dimensions = range(1, LOW_DIMENSION + 2) if dimension is None else (dimension,)
            solutions += [solve(draw(d), draw(d), cost=settings.cost, tol=tol, **chosen) for d in dimensions]
        for solution in solutions:
            optimum = solution._transport.optimum
            optimum.backend.precompile(optimum.iterate)
            solution.permutation()
            solution.rounded()
