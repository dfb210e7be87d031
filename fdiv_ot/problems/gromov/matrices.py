"""Gromov-Wasserstein between two symmetric matrices of dissimilarities."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ...core.indexing import scatter
from ...frontend.batch import Batch
from ...frontend.clouds import Marginals, matrix_batch
from ...frontend.settings import Settings
from ...frontend.transport import Transport
from .clouds import BetweenClouds, Cloud
from .loop import Quadratic, descend
from .starts import best_start
from .tuning import DENSE_PLAN_SHARE, EMBEDDING_STEPS, EMBEDDING_VECTORS, PERMUTED_AXES, RACE_STEPS


@dataclass(frozen=True)
class BetweenMatrices(Quadratic):
    """The summary is π Cy, (B, n, m)."""

    of_x: Tensor  # (B, n, n)
    of_y: Tensor  # (B, m, m)
    between: Tensor | None  # (B, n, m): the costs M
    a: Tensor  # (B, n), of unit mass
    b: Tensor  # (B, m)
    alpha: float  # the weight of the dissimilarities, where M has the rest
    shape: tuple[int, ...]  # the leading dimensions of the linear problems

    @cached_property
    def _squares(self) -> tuple[Tensor, Tensor]:
        return self.of_x.square(), self.of_y.square()

    @cached_property
    def _mean_squares(self) -> tuple[Tensor, Tensor]:
        """Σ_k a_k Cx_ik² as (B, n, 1), and the same of the columns as (B, 1, m)."""
        return self._squares[0] @ self.a[..., None], self.b[:, None] @ self._squares[1]

    @cached_property
    def size(self) -> Tensor:
        rows, columns = self._mean_squares
        return self.alpha * (self.a[:, None] @ rows + columns @ self.b[..., None]).flatten()

    def linearised(self, summary: Tensor, settings: Settings) -> Batch:
        """The terms of one row or one column stay in, so that `accuracy` is a share of the energy."""
        rows, columns = self._mean_squares
        costs = (rows + columns).baddbmm_(self.of_x, summary, alpha=-2).mul_(2 * self.alpha)
        if self.between is not None:
            costs.add_(self.between, alpha=1 - self.alpha)
        costs, a, b = (each.reshape(*self.shape, *each.shape[1:]) for each in (costs, self.a, self.b))
        return matrix_batch(costs, Marginals(a, b), settings)

    def measured(self, transport: Transport) -> tuple[Tensor, Tensor]:
        (item, row, column, _), mass = transport.entries, transport.plan_values()
        lines = item * self.a.shape[1] + row, item * self.b.shape[1] + column
        rows, columns = scatter(mass, lines[0], self.a), scatter(mass, lines[1], self.b)
        pulled, pushed = _times(lines, mass, self.of_y, self.a), _times(lines[::-1], mass, self.of_x, self.b)
        own = (
            rows[:, None] @ self._squares[0] @ rows[..., None]
            + columns[:, None] @ self._squares[1] @ columns[..., None]
        )
        energy = self.alpha * (own - 2 * (pulled * pushed.mT).sum((1, 2), True)).flatten()
        if self.between is not None:
            energy = energy + (1 - self.alpha) * scatter(mass * self.between[item, row, column], item, energy)
        return pulled.detach(), energy

    def _summary_of(self, transport: Transport) -> Tensor:
        """Return the summary of a plan between clouds, whose points the solver has reordered."""
        (item, row, column, _), batch = transport.entries, transport.batch
        row, column = batch.x.user_index(item, row), batch.y.user_index(item, column)
        lines = item * self.a.shape[1] + row, item * self.b.shape[1] + column
        return _times(lines, transport.plan_values(), self.of_y, self.a)

    def best_start(self, settings: Settings) -> Tensor:
        """Return the summary of the better of two starts after a few steps.

        One is the product coupling. The other solves the problem between classical scalings of the two matrices.
        """
        x, y = _embedded((self.of_x, self.of_y), (self.a, self.b))
        embedded = BetweenClouds(x, y, alpha=1.0, shape=self.shape)
        plain = replace(settings, epsilon=None)
        summaries = (
            self._summary_of(descend(embedded, best_start(embedded, plain), plain, 1).transport),
            self.a[..., None] * (self.b[:, None] @ self.of_y),
        )
        one, other = (descend(self, summary, settings, RACE_STEPS) for summary in summaries)
        return one.summary.where((one.objective <= other.objective)[:, None, None], other.summary)


def _times(lines: tuple[Tensor, ...], mass: Tensor, matrix: Tensor, like: Tensor) -> Tensor:
    """Multiply a matrix (B, m, k) by the plan with these flat rows and columns. `like` has the rows' shape (B, n)."""
    items, m, k = matrix.shape
    if len(mass) > DENSE_PLAN_SHARE * like.numel() * m:
        return scatter(mass, lines[0] * m + lines[1] % m, like[..., None].expand(-1, -1, m)) @ matrix
    plan = torch.sparse_coo_tensor(torch.stack(lines), mass, (like.numel(), items * m), check_invariants=False)
    return torch.sparse.mm(plan, matrix.reshape(-1, k)).view(items, -1, k)


def _embedded(matrices: tuple[Tensor, Tensor], weights: tuple[Tensor, Tensor]) -> list[Cloud]:
    """Return two clouds whose squared distances are, up to one sign, about the two matrices.

    Distances have their large eigenvalues below zero once they are centred, and similarities have theirs above.
    """
    spectra = [_leading_spectrum(*side) for side in zip(matrices, weights, strict=True)]
    sign = torch.stack([values[:, :1] + values[:, -1:] for values, _ in spectra]).sum(0).sign().add(0.5).sign()
    clouds = []
    for (values, vectors), own in zip(spectra, weights, strict=True):
        largest, places = (sign * values).topk(min(PERMUTED_AXES, values.shape[1]))
        points = vectors.take_along_dim(places[:, None], 2) * (largest.clamp_min(0) / 2).sqrt()[:, None]
        clouds.append(Cloud(points, points[..., :0], own))
    return clouds


def _leading_spectrum(matrix: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the largest eigenvalues in size (B, k), ascending, and their vectors (B, n, k), of the centred matrix.

    The vectors are orthonormal under the weights.
    """
    roots, (items, n) = weights.sqrt()[..., None], weights.shape

    def times(vectors: Tensor) -> Tensor:
        product = roots * (matrix @ (roots * (vectors - roots * (roots.mT @ vectors))))
        return product - roots * (roots.mT @ product)

    generator = torch.Generator().manual_seed(0)
    basis = torch.randn(n, min(n, EMBEDDING_VECTORS), generator=generator, dtype=torch.float64, device="cpu")
    basis = basis.to(matrix.device).expand(items, -1, -1)
    for _ in range(EMBEDDING_STEPS):
        basis = torch.linalg.qr(times(basis)).Q
    values, turn = torch.linalg.eigh(basis.mT @ times(basis))
    return values, (basis @ turn / roots).where(roots > 0, 0)
