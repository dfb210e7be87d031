"""Read scores and masks as a transport problem in which every point has unit mass."""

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
    """A batch of matching problems, stated as transport problems."""

    batch: Batch  # the problems with the cost -scores, with the dustbin as last row and column if there is one
    settings: Settings
    rows: Tensor  # (B, n): True for real points
    columns: Tensor  # (B, m): likewise
    mass: Tensor  # (B, 1): the factor that turns a plan into an assignment; 0 for an item without points

    @property
    def has_dustbin(self) -> bool:
        return self.batch.cost.shape[1] > self.rows.shape[1]

    @property
    def cost(self) -> Tensor:
        return self.batch.cost.tensors[0]

    @property
    def epsilon(self) -> Tensor:
        """The ε of each item, (B, 1).

        The default is 1 / (φ'(mass) - φ'(1)), with a mass of at least 2. A lead of 1 in score then takes a pair from
        the density 1 of an even spread to the density `mass` of a full match.
        """
        if (given := self.settings.epsilon_of(self.batch.shape, self.mass.device)) is not None:
            return given
        exponent = self.settings.phi.exponent
        return 1 / (exponent(self.mass.clamp_min(2)) - exponent(torch.ones_like(self.mass)))

    def solved(self, gradient: str = "envelope") -> Transport:
        return transport(self.batch, replace(self.settings, gradient=gradient), epsilon=self.epsilon)


def read_scores(scores: Tensor, x_mask: Any, y_mask: Any, dustbin: Tensor | None, settings: Settings) -> Scores:
    """Check the scores (..., n, m) and their masks, and state them as transport problems."""
    if dustbin is not None:
        return _with_dustbins(scores, x_mask, y_mask, dustbin, settings)
    check_tensor("scores", scores, "(..., n, m)")
    batch = matrix_batch(-1 * scores, Marginals(None, None, x_mask, y_mask), settings, "-scores")
    rows, columns = batch.x.weights > 0, batch.y.weights > 0
    return Scores(batch, settings, rows, columns, _count(rows).minimum(_count(columns)))


def has_no_points(value: Any, sides: int = 1) -> bool:
    """Return whether `value` is a tensor with a size of 0 in its last `sides` dimensions, which the checks refuse."""
    return isinstance(value, Tensor) and value.dim() >= sides and 0 in value.shape[-sides:]


def _with_dustbins(scores: Tensor, x_mask: Any, y_mask: Any, dustbin: Tensor, settings: Settings) -> Scores:
    """Read the scores with one more row and column that hold the dustbin's score, as in SuperGlue.

    These are added before the checks, so that no side is empty and every point has an allowed pair.
    """
    if not has_no_points(scores, 2):
        check_tensor("scores", scores, "(..., n, m)")
    *shape, n, m = scores.shape
    masks = _dustbin_mask("x_mask", x_mask, n), _dustbin_mask("y_mask", y_mask, m)
    exact = torch.promote_types(scores.dtype, dustbin.dtype) if scores.is_floating_point() else torch.float64
    price = dustbin.to(scores.device, exact)
    binned = torch.cat([scores.to(exact), price.expand(*shape, n, 1)], -1)
    binned = torch.cat([binned, price.expand(*shape, 1, m + 1)], -2)
    batch = matrix_batch(binned.neg_(), Marginals(None, None, *masks), settings, "-scores")

    rows, columns = batch.x.weights[:, :-1] > 0, batch.y.weights[:, :-1] > 0
    x, y = _side_with_dustbin(rows, columns), _side_with_dustbin(columns, rows)
    batch = replace(batch, dtype=torch.float64 if scores.dtype == torch.float64 else torch.float32, x=x, y=y, y_share=y)
    return Scores(batch, settings, rows, columns, _count(rows) + _count(columns))


def _dustbin_mask(name: str, mask: Any, count: int) -> Tensor | None:
    """Check the mask of `count` points, and append True for the dustbin."""
    if count or not has_no_points(mask):
        check_side(("", None), (name, mask), count)
    return None if mask is None else pad(mask, (0, 1), value=True)


def _side_with_dustbin(own: Tensor, other: Tensor) -> Side:
    """Return the side with the real points `own` (B, n) and a dustbin heavy enough to take all of the `other` side.

    In an item without any points, the two dustbins match each other.
    """
    weights = torch.cat([own.double(), _count(other) + (_count(own) + _count(other) == 0)], 1)
    return Side(weights / weights.sum(1, True), None if weights.all() else weights > 0)


def _count(real: Tensor) -> Tensor:
    return real.sum(1, True).double()
