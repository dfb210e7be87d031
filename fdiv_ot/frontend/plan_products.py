"""Use the plan as a linear operator, for products with it and for the barycentric map."""

from dataclasses import replace

import torch
from torch import Tensor

from ..autograd.implicit import RowShares
from ..autograd.model import change
from ..backends import Backend
from ..backends.entries import all_entries
from ..core.autodiff import linear, opaque
from ..core.records import Entries, Iterate
from .clouds import source_batch
from .prepared import problem_of
from .transport import Transport


def times_plan(transport: Transport, v: Tensor, transpose: bool) -> Tensor:
    """Return π·v, (B, n, k), for v (B, m, k), or πᵀ·v with n and m swapped. Both are in the user's order."""
    batch, optimum = transport.batch, transport.optimum
    into, out_of = (batch.y, batch.x) if transpose else (batch.x, batch.y)
    v = out_of.arranged(v if out_of.mask is None else v.where(out_of.mask[..., None], 0))
    if transport.is_implicit:
        with torch.inference_mode(False):  # the entries are cached, and a later product may be differentiated
            item, row, column, _ = transport.entries
        lines = (column, row) if transpose else (row, column)
        return into.restored(_sparse_product(item, *lines, transport.plan_values(), v, into.weights.shape[1]))
    product = _times_densities(optimum.backend, optimum.iterate, out_of.weights.detach()[..., None] * v, transpose)
    if transpose:  # every rank gets the sum over all rows, and differentiates its own term of it
        product = optimum.problem.rows.total(product.detach()) + change(product)
    return into.restored(into.weights.detach()[..., None] * product)


def barycentres(transport: Transport, points: Tensor | None) -> Tensor:
    """Return the barycentric projection Σ_j π_ij y_j / Σ_j π_ij of each source point, or of the new `points`.

    The rows' potentials come from a c-transform of g, which extends the plan to any point. A point that sends no mass
    stays where it is.
    """
    batch, optimum, settings = transport.batch, transport.optimum, transport.settings
    if batch.y.points is None:
        raise ValueError("barycentric_map() needs points, which solve_cost was not given. Use apply(y) / a.")
    batch = source_batch(batch, points, settings)
    x, y, b = batch.x.points, batch.y.points, batch.y.weights
    assert x is not None and y is not None

    def extend(*tensors: Tensor) -> tuple[Backend, Iterate]:
        backend = optimum.backend.on(problem_of(batch, replace(settings, group=None), *tensors))
        return backend, backend.transform(optimum.iterate.g, optimum.iterate.epsilon)

    backend, iterate = opaque(extend, batch.x.weights, b, *batch.cost.tensors)
    sends = iterate.row_mass[..., None] > 0
    if transport.is_implicit:
        entries: Entries = opaque(lambda: all_entries(backend, iterate))
        (shares,) = RowShares(backend.problem, iterate, entries)(transport.potentials[1], b, *batch.cost.tensors)
        means = _sparse_product(*entries[:3], shares, y, x.shape[1])
    else:
        totals = _times_densities(backend, iterate, b.detach()[..., None] * y, False)
        means = totals / iterate.row_mass[..., None].where(sends, 1)
    means = means.where(sends, x if x.shape[2] == y.shape[2] else 0)
    return batch.result(batch.x.restored(means))


def _times_densities(backend: Backend, iterate: Iterate, v: Tensor, transpose: bool) -> Tensor:
    """Multiply v (B, points, k) by the matrix of densities p_ij, or by its transpose, differentiably in v only."""
    return linear(
        lambda operand: (backend.apply(iterate, operand, transpose),),
        lambda operand: (backend.apply(iterate, operand, not transpose),),
        v,
    )[0]


def _sparse_product(item: Tensor, row: Tensor, column: Tensor, values: Tensor, v: Tensor, rows: int) -> Tensor:
    """Multiply v (B, columns, k) by the sparse matrices with these entries, (E,) each, to give (B, rows, k)."""
    product = v.new_zeros(len(v) * rows, v.shape[2]).index_add(0, item * rows + row, values[:, None] * v[item, column])
    return product.view(len(v), rows, -1)
