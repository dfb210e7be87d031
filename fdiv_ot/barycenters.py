"""The public functions that average several measures under the quadratic transport cost."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .core import progress as bars
from .core.torch_func import outside_compile
from .divergences import Divergence
from .frontend.arrays import accepts_arrays
from .frontend.checks import check_tensor, common_shape
from .frontend.option_checks import check_count
from .frontend.settings import ACCURACY, Settings, read_outer_options
from .problems.barycenters.fixed import fixed_support
from .problems.barycenters.free import first_points, free_support
from .problems.barycenters.reading import Measures, Names, each_problem, leading_shape
from .problems.barycenters.steps import Outcome, warn_of
from .problems.barycenters.tuning import MAX_STEPS


@outside_compile
@accepts_arrays
def barycenter(
    clouds: Tensor,
    b: Tensor | None = None,
    *,
    weights: Tensor | None = None,
    mask: Tensor | None = None,
    init: Tensor | None = None,
    size: int | None = None,
    divergence: str | Divergence = "chi2",
    epsilon: float | None = None,
    tol: float = 1e-3,
    max_iter: int = MAX_STEPS,
    backend: str = "auto",
    accuracy: float = ACCURACY,
    progress: bool = False,
) -> Tensor:
    """Return the points (..., size, d), of equal weight, that minimise Σ_k weights_k OT(points, cloud k).

    The cost is ½‖x - y‖². The optimum is local, and the result is detached.

    Args:
        clouds: The k clouds, (..., k, m, d).
        b: The weights (..., k, m) of their points, uniform by default.
        weights: The clouds' shares (..., k), equal by default. They are normalised.
        mask: True for real points, (..., k, m), where the clouds differ in size.
        init: The points (..., size, d) to start from. By default they are drawn from one of the clouds.
        size: The number of points, by default that of `init`, or else m.
        tol: The bound on each plan's marginal error, and on the share of the objective that a further step would gain.
        max_iter: The most steps, each of which solves k transport problems.

    The other arguments are those of `solve`, and apply to those problems.
    """
    settings, names = _settings(locals()), Names("clouds", "b")
    check_tensor("clouds", clouds, "(..., k, m, d)")
    shape = leading_shape(names, clouds, b, mask, weights)
    if size is not None:
        check_count("size", size, "It is the number of the barycenter's points.")
    if init is not None:
        check_tensor("init", init, "(..., size, d)")
        wanted = size or init.shape[-2], clouds.shape[-1]
        if init.shape[-2:] != wanted or not init.isfinite().all():
            raise ValueError(
                f"init must be finite and end in the shape {wanted}, got {tuple(init.shape)}. Pass that, or None."
            )
        shape = *common_shape({"clouds": (clouds.expand(*shape, -1, -1), 3), "init": (init, 2)}), shape[-1]
        starts = iter(init.detach().double().expand(*shape[:-1], -1, -1).reshape(-1, *wanted))

    def solve(measures: Measures) -> Outcome:
        x = first_points(measures, size or clouds.shape[-2]) if init is None else next(starts)
        return free_support(measures, x, settings, max_iter)

    problems = each_problem(names, shape, clouds, b, mask, weights)
    return _solved(solve, problems, shape[:-1], settings, max_iter, (clouds, b, weights, init))


@outside_compile
@accepts_arrays
def histogram_barycenter(
    points: Tensor,
    histograms: Tensor,
    *,
    weights: Tensor | None = None,
    divergence: str | Divergence = "chi2",
    epsilon: float | None = None,
    tol: float = 1e-3,
    max_iter: int = MAX_STEPS,
    backend: str = "auto",
    accuracy: float = ACCURACY,
    progress: bool = False,
) -> Tensor:
    """Return the histogram (..., n), of unit mass, that about minimises Σ_k weights_k OT(it, histogram k).

    The cost is ½‖x - y‖², and the result is detached. It comes from a local search, which suits points that sample
    space finely, as the pixels of an image do.

    Args:
        points: The points (..., n, d) that all histograms lie on.
        histograms: The k histograms, (..., k, n). Each is normalised to unit mass.

    The other arguments are those of `barycenter`.
    """
    settings, names = _settings(locals()), Names("points", "histograms")
    check_tensor("points", points, "(..., n, d)")
    check_tensor("histograms", histograms, "(..., k, n)")
    shape = leading_shape(names, points.unsqueeze(-3), histograms, None, weights)
    problems = each_problem(names, shape, points.unsqueeze(-3), histograms, None, weights)
    solve = partial(fixed_support, settings=settings, steps=max_iter)
    return _solved(solve, problems, shape[:-1], settings, max_iter, (points, histograms, weights))


def _settings(given: Mapping[str, Any]) -> Settings:
    if isinstance(given["epsilon"], Tensor):
        raise TypeError("epsilon must be one number for a barycenter, got a tensor. Pass float(...) of it, or None.")
    return read_outer_options(given, MAX_STEPS)


def _solved(
    solve: Callable[[Measures], Outcome],
    problems: Iterable[Measures],
    shape: tuple[int, ...],
    settings: Settings,
    steps: int,
    inputs: tuple[Tensor | None, ...],
) -> Tensor:
    """Solve each problem of a batch, warn of any that stops short, and return the results in the `inputs`' dtype."""
    with bars.showing(settings.progress), torch.no_grad():
        outcomes = list(map(solve, problems))
    warn_of(outcomes, shape, steps)
    results = torch.stack([outcome.result for outcome in outcomes])
    is_double = any(each is not None and each.dtype == torch.float64 for each in inputs)
    return results.view(*shape, *results.shape[1:]).to(torch.float64 if is_double else torch.float32)
