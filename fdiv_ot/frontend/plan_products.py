"""The plan as an operator: products with it, and the map that it induces on points."""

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
    """π·v or πᵀ·v for v (B, points, k) in the user's order."""
    batch, optimum = transport.batch, transport.optimum
    into, out_of = (batch.y, batch.x) if transpose else (batch.x, batch.y)
    v = out_of.arranged(v if out_of.mask is None else v.where(out_of.mask[..., None], 0))
    if transport.is_implicit:
        with torch.inference_mode(False):  # they are kept, and a later product may be differentiated
            item, row, column, _ = transport.entries
        lines = (column, row) if transpose else (row, column)
        return into.restored(_sparse_product(item, *lines, transport.plan_values(), v, into.weights.shape[1]))
    product = _times_densities(optimum.backend, optimum.iterate, out_of.weights.detach()[..., None] * v, transpose)
    if transpose:  # every rank gets the whole, and differentiates its own term
        product = optimum.problem.rows.total(product.detach()) + change(product)
    return into.restored(into.weights.detach()[..., None] * product)


def barycentres(transport: Transport, points: Tensor | None) -> Tensor:
    """The mean target of each source point, or of new ones. A point that sends no mass stays where it is."""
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
    """With the matrix of densities, which is held fixed."""
    return linear(
        lambda operand: (backend.apply(iterate, operand, transpose),),
        lambda operand: (backend.apply(iterate, operand, not transpose),),
        v,
    )[0]


def _sparse_product(item: Tensor, row: Tensor, column: Tensor, values: Tensor, v: Tensor, rows: int) -> Tensor:
    product = v.new_zeros(len(v) * rows, v.shape[2]).index_add(0, item * rows + row, values[:, None] * v[item, column])
    return product.view(len(v), rows, -1)
