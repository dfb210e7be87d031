"""Scores and masks as a transport problem in which every point has unit mass."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...frontend.batch import Batch, Side
from ...frontend.checks import check_side, check_tensor
from ...frontend.clouds import Marginals, matrix_batch
from ...frontend.prepared import transport
from ...frontend.settings import Settings
from ...frontend.transport import Transport


class Scores(NamedTuple):
    batch: Batch  # of the cost -scores, with the dustbin as last row and column if there is one
    settings: Settings
    rows: Tensor  # (B, n): True for real points
    columns: Tensor  # (B, m)
    mass: Tensor  # (B, 1): the factor that turns a plan into an assignment; 0 for an item without points

    @property
    def has_dustbin(self) -> bool:
        return self.batch.cost.shape[1] > self.rows.shape[1]

    @property
    def cost(self) -> Tensor:
        return self.batch.cost.tensors[0]

    @property
    def epsilon(self) -> Tensor:
        """(B, 1). By default a lead of 1 lifts an even spread, of density 1, to a full match, of density `mass`."""
        if self.settings.epsilon is not None:
            return torch.full_like(self.mass, float(self.settings.epsilon))
        exponent = self.settings.phi.exponent
        return 1 / (exponent(self.mass.clamp_min(2)) - exponent(torch.ones_like(self.mass)))

    def solved(self, gradient: str = "envelope") -> Transport:
        return transport(self.batch, replace(self.settings, gradient=gradient), epsilon=self.epsilon)


def read_scores(scores: Tensor, x_mask: Any, y_mask: Any, dustbin: Tensor | None, settings: Settings) -> Scores:
    if dustbin is not None:
        return _with_bins(scores, x_mask, y_mask, dustbin, settings)
    check_tensor("scores", scores, "(..., n, m)")
    batch = matrix_batch(-1 * scores, Marginals(None, None, x_mask, y_mask), settings, "-scores")
    rows, columns = batch.x.weights > 0, batch.y.weights > 0
    return Scores(batch, settings, rows, columns, _count(rows).minimum(_count(columns)))


def has_no_points(value: Any, sides: int = 1) -> bool:
    """Whether it is a tensor with a size of 0 in one of its last dimensions, which the checks would refuse."""
    return isinstance(value, Tensor) and value.dim() >= sides and 0 in value.shape[-sides:]


def _with_bins(scores: Tensor, x_mask: Any, y_mask: Any, dustbin: Tensor, settings: Settings) -> Scores:
    """The bins are added before the scores are read, so that no side is empty and no point lacks a pair."""
    if not has_no_points(scores, 2):
        check_tensor("scores", scores, "(..., n, m)")
    *shape, n, m = scores.shape
    masks = _bin_mask("x_mask", x_mask, n), _bin_mask("y_mask", y_mask, m)
    exact = torch.promote_types(scores.dtype, dustbin.dtype) if scores.is_floating_point() else torch.float64
    price = dustbin.to(scores.device, exact)
    binned = torch.cat([scores.to(exact), price.expand(*shape, n, 1)], -1)
    binned = torch.cat([binned, price.expand(*shape, 1, m + 1)], -2)
    batch = matrix_batch(binned.neg_(), Marginals(None, None, *masks), settings, "-scores")

    rows, columns = batch.x.weights[:, :-1] > 0, batch.y.weights[:, :-1] > 0
    x, y = _with_bin(rows, columns), _with_bin(columns, rows)
    batch = replace(batch, dtype=torch.float64 if scores.dtype == torch.float64 else torch.float32, x=x, y=y, y_share=y)
    return Scores(batch, settings, rows, columns, _count(rows) + _count(columns))


def _bin_mask(name: str, mask: Any, count: int) -> Tensor | None:
    if count or not has_no_points(mask):
        check_side(("", None), (name, mask), count)
    return None if mask is None else pad(mask, (0, 1), value=True)


def _with_bin(own: Tensor, other: Tensor) -> Side:
    """A bin can take in all of the other side. Where there are no points at all, the two bins match each other."""
    weights = torch.cat([own.double(), _count(other) + (_count(own) + _count(other) == 0)], 1)
    return Side(weights / weights.sum(1, True), None if weights.all() else weights > 0)


def _count(real: Tensor) -> Tensor:
    return real.sum(1, True).double()
