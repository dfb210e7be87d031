"""Read scores and masks as a transport problem in which every point has unit mass."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...core.autodiff import sparse
from ...core.coupling import Coupling
from ...core.devices import picked
from ...core.indexing import scatter
from ...frontend.batch import Batch, Side
from ...frontend.checks import check_side, check_tensor
from ...frontend.clouds import Marginals, matrix_batch
from ...frontend.prepared import transport
from ...frontend.settings import Settings
from ...frontend.sparse import StoredPairs, stored_pairs
from ...frontend.transport import Transport
from ...geometry.matrix import Matrix
from ...geometry.sparse import Sparse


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

    def assignment(self) -> Tensor:
        """Return the soft assignment without the dustbins, in the user's shape. It is sparse if the scores are."""
        solved, (n, m) = self.solved("implicit"), (self.rows.shape[1], self.columns.shape[1])
        if (pattern := self.batch.cost.pattern) is None:
            return self.batch.result((solved.dense_plan() * self.mass[..., None])[:, :n, :m])
        plan = scatter(solved.plan_values(), pattern.find(*solved.entries[:3]), self.cost)
        values = plan * picked(self.batch.nan_masked(self.mass), pattern.item)
        real = pattern.order[((pattern.row < n) & (pattern.column < m))[pattern.order]]
        item, row, column = (index[real] for index in pattern.indices)
        indices = Coupling(item, row, column, values, pattern.size).indices(self.batch.shape)
        return sparse(indices, values[real].to(self.batch.dtype), (*self.batch.shape, n, m))


def read_scores(scores: Tensor, x_mask: Any, y_mask: Any, dustbin: Tensor | None, settings: Settings) -> Scores:
    """Check the scores (..., n, m) and their masks, and state them as transport problems."""
    pairs = stored_pairs("scores", scores)
    scores = pairs.placeholder if pairs else scores
    if dustbin is not None:
        return _with_dustbins(scores, pairs, (x_mask, y_mask), dustbin, settings)
    check_tensor("scores", scores, "(..., n, m)")
    costs = pairs._replace(values=-1 * pairs.values) if pairs else -1 * scores
    batch = matrix_batch(costs, Marginals(None, None, x_mask, y_mask), settings, "-scores")
    rows, columns = batch.x.weights > 0, batch.y.weights > 0
    return Scores(batch, settings, rows, columns, _count(rows).minimum(_count(columns)))


def has_no_points(value: Any, sides: int = 1) -> bool:
    """Return whether `value` is a tensor with a size of 0 in its last `sides` dimensions, which the checks refuse."""
    return isinstance(value, Tensor) and value.dim() >= sides and 0 in value.shape[-sides:]


def _with_dustbins(
    scores: Tensor, pairs: StoredPairs | None, given: tuple[Any, Any], dustbin: Tensor, settings: Settings
) -> Scores:
    """Read the scores with one more row and column that hold the dustbin's score, as in SuperGlue.

    These are added before the checks, so that no side is empty and every point has an allowed pair.
    """
    if not has_no_points(scores, 2):
        check_tensor("scores", scores, "(..., n, m)")
    *shape, n, m = scores.shape
    masks = _dustbin_mask("x_mask", given[0], n), _dustbin_mask("y_mask", given[1], m)
    exact = torch.promote_types(scores.dtype, dustbin.dtype) if scores.is_floating_point() else torch.float64
    price = dustbin.to(scores.device, exact)
    costs: Tensor | StoredPairs
    if pairs:
        binned = Sparse(pairs.pattern, pairs.values.to(exact)).bordered(price, price)
        costs = StoredPairs(binned.stored, -binned.values, (*shape, n + 1, m + 1))
    else:
        dense = Matrix(scores.to(exact).reshape(math.prod(shape), n, m)).bordered(price, price)
        costs = dense.values.neg_().view(*shape, n + 1, m + 1)
    batch = matrix_batch(costs, Marginals(None, None, *masks), settings, "-scores")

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
