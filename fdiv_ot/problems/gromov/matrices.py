"""Gromov-Wasserstein between two symmetric matrices of dissimilarities."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ...frontend.batch import Batch
from ...frontend.clouds import Marginals, matrix_batch
from ...frontend.plan_products import times_plan
from ...frontend.settings import Settings
from ...frontend.transport import Transport
from .clouds import BetweenClouds, Cloud
from .loop import Quadratic, descend
from .starts import best_start
from .tuning import EMBEDDING_STEPS, EMBEDDING_VECTORS, PERMUTED_AXES, RACE_STEPS


@dataclass(frozen=True)
class BetweenMatrices(Quadratic):
    """The summary is Cx π Cy, (B, n, m)."""

    of_x: Tensor  # (B, n, n)
    of_y: Tensor  # (B, m, m)
    between: Tensor | None  # (B, n, m): the costs M
    a: Tensor  # (B, n), of unit mass
    b: Tensor  # (B, m)
    alpha: float  # the weight of the dissimilarities, where M has the rest
    shape: tuple[int, ...]  # the leading dimensions of the linear problems

    @cached_property
    def _mean_squares(self) -> tuple[Tensor, Tensor]:
        """Σ_k a_k Cx_ik² as (B, n, 1), and the same of the columns as (B, 1, m)."""
        return self.of_x.square() @ self.a[..., None], self.b[:, None] @ self.of_y.square()

    @cached_property
    def size(self) -> Tensor:
        rows, columns = self._mean_squares
        return self.alpha * (self.a[:, None] @ rows + columns @ self.b[..., None]).flatten()

    def linearised(self, summary: Tensor, settings: Settings) -> Batch:
        """The terms of one row or one column stay in, so that `accuracy` is a share of the energy."""
        rows, columns = self._mean_squares
        costs = (rows + columns).sub_(summary, alpha=2).mul_(2 * self.alpha)
        if self.between is not None:
            costs.add_(self.between, alpha=1 - self.alpha)
        costs, a, b = (each.reshape(*self.shape, *each.shape[1:]) for each in (costs, self.a, self.b))
        return matrix_batch(costs, Marginals(a, b), settings)

    def measured(self, transport: Transport) -> tuple[Tensor, Tensor]:
        plan = transport.dense_plan()
        summary, rows, columns = self.summary_of(transport), plan.sum(2)[:, None], plan.sum(1)[:, None]
        own = rows @ self.of_x.square() @ rows.mT + columns @ self.of_y.square() @ columns.mT
        energy = self.alpha * (own.flatten() - 2 * (plan * summary).sum((1, 2)))
        if self.between is not None:
            energy = energy + (1 - self.alpha) * (plan * self.between).sum((1, 2))
        return summary.detach(), energy

    def summary_of(self, transport: Transport) -> Tensor:
        return self.of_x @ times_plan(transport, self.of_y, False)

    def best_start(self, settings: Settings) -> Tensor:
        """Return the summary of the better of two starts after a few steps.

        One is the product coupling. The other solves the problem between classical scalings of the two matrices.
        """
        x, y = _embedded((self.of_x, self.of_y), (self.a, self.b))
        embedded = BetweenClouds(x, y, alpha=1.0, shape=self.shape)
        plain = replace(settings, epsilon=None)
        summaries = (
            self.summary_of(descend(embedded, best_start(embedded, plain), plain, 1).transport),
            (self.of_x @ self.a[..., None]) * (self.b[:, None] @ self.of_y),
        )
        one, other = (descend(self, summary, settings, RACE_STEPS) for summary in summaries)
        return one.summary.where((one.objective <= other.objective)[:, None, None], other.summary)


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
