"""Convert between a solved batch and its stored form, which holds none of the solver's private classes."""

from dataclasses import fields, replace
from typing import Any, TypedDict

import torch
from torch import Tensor

from ..backends import backend_for
from ..frontend.batch import Side
from ..frontend.checks import FORBIDDEN
from ..frontend.clouds import Marginals, matrix_batch, read_clouds
from ..frontend.prepared import problem_of
from ..frontend.settings import read_options
from ..frontend.sparse import StoredPairs
from ..frontend.transport import Transport
from ..geometry.pattern import Pattern
from ..solver.criteria import Request
from ..solver.driver import Prepared
from ..solver.optimum import Optimum
from ..solver.residuals import residuals_of
from ..solver.warm import Restart


class Form(TypedDict):
    """A solved problem as a plain dict of detached float64 or bool tensors, in the user's order and shape."""

    options: dict[str, Any]  # the keywords of `solve`; those that are missing take their defaults
    x: Tensor | None
    y: Tensor | None
    C: Tensor | None  # a callable cost's matrix is stored too, since another call may give other values
    pairs: Tensor | None  # (3, E): the flat item, the row and the column of each value in a sparse C; new in format 3
    a: Tensor
    b: Tensor
    x_mask: Tensor | None
    y_mask: Tensor | None
    faulty: Tensor | None  # (...): the items whose non-finite input was replaced
    dtype: str  # the dtype of the results
    point_dtype: str  # the dtype of the points that a callable cost is given
    epsilon: Tensor  # (...)
    g: Tensor  # (..., m), before it is centred: near a pole, the rounding in a shift would change the plan
    z: Tensor  # (..., n): each row's largest exponent, which a new transform would find only to within `tol`


def form_of(transport: Transport) -> Form:
    batch, settings, iterate = transport.batch, transport.settings, transport.optimum.iterate

    pattern, values = batch.cost.pattern, batch.cost.tensors[0].detach() if batch.cost.is_stored else None

    def plain(values: Tensor) -> Tensor:
        return batch.unflattened(values.detach()).contiguous()

    def unsorted(side: Side, values: Tensor) -> Tensor:
        return plain(side.unsorted(values))

    return Form(
        options={option.name: getattr(settings, option.name) for option in fields(settings)} | {"progress": False},
        x=None if batch.x.points is None else unsorted(batch.x, batch.x.points),
        y=None if batch.y.points is None else unsorted(batch.y, batch.y.points),
        C=values if pattern or values is None else plain(values),
        pairs=torch.stack(pattern.indices) if pattern else None,
        a=unsorted(batch.x, batch.x.weights),
        b=unsorted(batch.y, batch.y.weights),
        x_mask=None if batch.x.mask is None else plain(batch.x.mask),
        y_mask=None if batch.y.mask is None else plain(batch.y.mask),
        faulty=None if batch.nan_mask is None else plain(batch.nan_mask.isnan()),
        dtype=str(batch.dtype).removeprefix("torch."),
        point_dtype=str(batch.point_dtype).removeprefix("torch."),
        epsilon=plain(iterate.epsilon[:, 0]),
        g=unsorted(batch.y, iterate.g),
        z=unsorted(batch.x, iterate.z),
    )


def transport_of(form: Form) -> Transport:
    """Rebuild the solved batch by one c-transform. A compiled backend is chosen anew, as the device may differ."""
    settings, _ = read_options(form["options"])
    settings = replace(settings, backend="torch" if settings.backend == "torch" else "auto")
    marginals = Marginals(form["a"], form["b"], form["x_mask"], form["y_mask"])
    # Some divergences refuse +inf, but take a finite cost that forbids.
    matrix: Any = None if form["C"] is None else form["C"].clamp_max(FORBIDDEN)
    if form["x"] is not None and form["y"] is not None:
        cost = settings.cost if matrix is None else lambda x, y: matrix
        batch = read_clouds(form["x"], form["y"], marginals, replace(settings, cost=cost)).batch()
    else:
        assert matrix is not None
        shape = *form["a"].shape, form["b"].shape[-1]
        if (pairs := form.get("pairs")) is not None:
            size = form["epsilon"].numel(), shape[-2], shape[-1]
            matrix = StoredPairs(Pattern(pairs[0], pairs[1], pairs[2], size), matrix, shape)
        batch = matrix_batch(matrix, marginals, settings)
    epsilon = form["epsilon"].reshape(-1, 1)
    nan_mask = None if form["faulty"] is None else (0 * epsilon[:, 0]).masked_fill(form["faulty"].flatten(), torch.nan)
    dtype, point_dtype = getattr(torch, form["dtype"]), getattr(torch, form["point_dtype"])
    batch = replace(batch, dtype=dtype, point_dtype=point_dtype, nan_mask=nan_mask)

    problem = problem_of(batch, settings, batch.x.weights, batch.y.weights, *batch.cost.tensors)
    g = batch.y.arranged(form["g"].reshape(problem.b.shape))
    z = batch.x.arranged(form["z"].reshape(problem.a.shape))
    backend = backend_for(settings.backend, problem, g)
    iterate = backend.transform(g, epsilon)._replace(z=z)
    backend.release()

    steps = torch.zeros_like(epsilon, dtype=torch.int64)
    task = Prepared(backend).task(Request(epsilon, settings.method, settings.max_iter))
    optimum = Optimum(  # the `Solution` has its own record of how the solve ended
        backend=backend,
        iterate=iterate,
        residuals=residuals_of(problem, iterate),
        scales=task.scales,
        criteria=task.criteria,
        converged=steps[:, 0] == 0,
        all_converged=True,
        iterations=steps,
        work=steps.expand(-1, 2),
        levels=1,
        start="warm",
    )
    start = Restart(None, problem, (batch.x.order, batch.y.order)).following(iterate)
    return Transport(batch, settings, optimum, start)
