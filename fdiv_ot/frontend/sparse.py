"""Read a sparse matrix of torch, torch-sparse or SciPy as a list of its stored pairs, differentiably in its values."""

import math
import sys
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.indexing import scatter
from ..geometry.pattern import Pattern
from ..geometry.sparse import Sparse
from .arrays import as_tensors
from .batch import Side
from .checks import FORBIDDEN, refuse_isolated, refuse_missing_pairs
from .reader import Reader


class StoredPairs(NamedTuple):
    """The entries of a sparse tensor of this `shape` (..., n, m), with its leading dimensions flattened."""

    pattern: Pattern
    values: Tensor  # (E,), in the user's dtype
    shape: tuple[int, ...]

    @property
    def placeholder(self) -> Tensor:
        """A dense tensor of the same shape, dtype and device, which takes no memory."""
        return self.values.new_zeros(()).expand(self.shape)

    def broadcast(self, shape: tuple[int, ...]) -> "StoredPairs":
        """Return the pairs of the tensor that is expanded to these leading dimensions."""
        pattern, items = self.pattern, math.prod(shape)
        if items == pattern.size[0]:
            return self
        source = torch.arange(pattern.size[0], device=self.values.device).view(self.shape[:-2]).expand(shape).flatten()
        counts = pattern.item.bincount(minlength=pattern.size[0])
        item = torch.repeat_interleave(counts[source])
        shifts = (counts.cumsum(0) - counts)[source] - (counts[source].cumsum(0) - counts[source])
        places = pattern.order[torch.arange(len(item), device=item.device) + shifts[item]]
        expanded = Pattern(item, pattern.row[places], pattern.column[places], (items, *pattern.size[1:]))
        return StoredPairs(expanded, self.values[places], (*shape, *self.shape[-2:]))


def stored_pairs(name: str, matrix: Any) -> StoredPairs | None:
    """Return the pairs of a sparse matrix, with duplicates added up, or None for anything else."""
    if isinstance(matrix, StoredPairs):
        return matrix
    if (scipy := sys.modules.get("scipy.sparse")) and scipy.issparse(matrix):
        return _of_scipy(name, matrix)
    if (torch_sparse := sys.modules.get("torch_sparse")) and isinstance(matrix, torch_sparse.SparseTensor):
        row, column, values = matrix.coo()
        if values is None or values.dim() != 1:
            raise ValueError(f"{name} must have one value for each stored pair. Give it those with set_value.")
        matrix = torch.sparse_coo_tensor(torch.stack([row, column]), values, matrix.sizes(), check_invariants=True)
    if not isinstance(matrix, Tensor) or matrix.is_nested or matrix.layout == torch.strided:
        return None
    if matrix.dense_dim():
        raise TypeError(f"{name} must be sparse in all its dimensions. Convert it with to_sparse({matrix.dim()}).")
    matrix = matrix.to_sparse_coo().coalesce()
    values, shape = matrix.values(), tuple(matrix.shape)
    if len(shape) < 2:
        raise ValueError(f"{name} must have shape (..., n, m), got {shape}. Add the missing dimension.")
    *leading, row, column = matrix.indices()
    item = torch.zeros_like(row)
    for index, size in zip(leading, shape, strict=False):
        item = item * size + index
    return StoredPairs(Pattern(item, row, column, (math.prod(shape[:-2]), shape[-2], shape[-1])), values, shape)


def _of_scipy(name: str, matrix: Any) -> StoredPairs:
    if matrix.ndim != 2:
        raise ValueError(f"{name} has shape {matrix.shape}. Pass a matrix, or a sparse torch tensor for a batch.")
    rows = matrix.tocsr(copy=True)
    rows.sum_duplicates()
    row = torch.from_numpy(np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr)))
    pattern = Pattern(
        torch.zeros_like(row), row, torch.from_numpy(rows.indices).long(), (1, rows.shape[0], rows.shape[1])
    )
    return StoredPairs(pattern, as_tensors({name: rows.data})[name], rows.shape)


def sparse_cost(name: str, pairs: StoredPairs, reader: Reader, x: Side, y: Side) -> Sparse:
    """Check the stored pairs, and return them as a cost. Those of padding stay in the pattern, and are forbidden."""
    if reader.settings.is_shared:
        raise ValueError(f"{name} is sparse, which is not supported with group. Leave group out.")
    if reader.settings.backend == "triton":
        raise ValueError(f"{name} is sparse, for which backend='triton' has no kernels. Use backend='auto'.")
    pattern, values, _ = pairs.broadcast(reader.shape)
    values, phi = values.to(torch.float64, copy=True), reader.settings.phi
    for side, mask in enumerate((x.mask, y.mask)):
        values = values if mask is None else values.where(pattern.spread(side, mask), math.inf)
    if not (is_valid := values > -math.inf).all():
        faults = scatter(values.where(~is_valid, 0), pattern.item, x.weights[:, :1])
        reader.finite(name, faults, 0.0, forbidding=True)
        values = values.where((faults == 0).take(pattern.item), 0)
    values = values.where(values < FORBIDDEN, math.inf)
    allowed = (values < math.inf) & (pattern.spread(0, x.weights) > 0) & (pattern.spread(1, y.weights) > 0)
    counts = [pattern.sums(side, allowed.long()) for side in range(2)]
    if phi.at_zero == math.inf:
        is_incomplete = counts[0].sum(1) < (x.weights > 0).sum(1) * (y.weights > 0).sum(1)
        refuse_missing_pairs(is_incomplete, reader.shape, phi, f"{name} is sparse")
    refuse_isolated(name, (counts[0] > 0, counts[1] > 0), (x.weights, y.weights), reader.exact_sides, reader.shape)
    return Sparse(pattern, values)
