"""The formulas of the costs between points, each of the form finish(Σ_k term(x_k - y_k)).

docs/internals.md lists the steps to add one. Every backend compiles these formulas, so they must keep to the
vocabulary of `fdiv_ot.formulas`, which has no `**`.
"""

from functools import reduce

import torch
from torch import Tensor

from ..core.tuning import LOW_DIMENSION
from ..formulas import sqrt, where


class Metric:
    """A cost between two points. It is used as a class, and is never instantiated.

    A subclass defines `term`, `finish` and `gradient` as static methods that act elementwise. The cost must be zero
    for equal points, the same for x - y as for y - x, and must grow with every |x_k - y_k|. All else has a default that
    is derived from those three, which a subclass may replace with a quicker form.

    Attributes:
        is_norm: Set it if the cost is a norm of x - y. In few dimensions the kernels then skip far pairs by the
            triangle inequality, which would give wrong plans for another cost. Left unset, they visit all pairs.
        sums_squares: Whether `term` is the square, so that a matrix product can find the sums in many dimensions.
        is_separable: Whether the cost is a plain sum of convex terms, which lets exact assignments prune more.
        is_quadratic: Whether the cost is exactly |x - y|² / 2, for which the kernels have bounds of their own.
    """

    is_norm = False
    sums_squares = False
    is_separable = False
    is_quadratic = False

    @staticmethod
    def term(difference: Tensor) -> Tensor:
        """Return what the difference in one coordinate adds to the sum."""
        raise NotImplementedError

    @staticmethod
    def finish(total: Tensor) -> Tensor:
        """Return the cost, given the sum of the terms.

        Autograd must find a finite derivative at 0. `Euclidean.finish` shows how to guard a root for that.
        """
        raise NotImplementedError

    @staticmethod
    def gradient(difference: Tensor, cost: Tensor) -> Tensor:
        """Return ∂C/∂x_k, given x_k - y_k and the cost C. It must be 0, not NaN, where the cost is 0."""
        raise NotImplementedError

    @classmethod
    def pairwise(cls, x: Tensor, y: Tensor) -> Tensor:
        """Return all costs (B, n, m) between x (B, n, d) and y (B, m, d), from the differences of the points."""
        terms = (cls.term(x[:, :, k, None] - y[:, None, :, k]) for k in range(x.shape[2]))
        return cls.finish(reduce(torch.add, terms))

    @classmethod
    def typical_cost(cls, square: Tensor, d: int) -> Tensor:
        """Return about the cost of a move in d dimensions, given its squared Euclidean length.

        The default is the cost of such a move along the diagonal.
        """
        return cls.finish(d * cls.term((square / d).sqrt()))

    @classmethod
    def centred_variance(cls, of_quadratic: Tensor, square: Tensor, d: int) -> Tensor:
        """Return about the variance of the costs less their row and column means, given that for |x - y|² / 2.

        `square` is the mean squared distance. The default linearises `typical_cost` in it.
        """
        rate = cls.gradient((square / d).sqrt(), cls.typical_cost(square, d))
        return d * rate.square() * (of_quadratic / square).where(square > 0, 0)


class Quadratic(Metric):
    """|x - y|² / 2."""

    sums_squares = is_separable = is_quadratic = True

    @staticmethod
    def term(difference: Tensor) -> Tensor:
        return difference * difference

    @staticmethod
    def finish(total: Tensor) -> Tensor:
        return 0.5 * total

    @staticmethod
    def gradient(difference: Tensor, cost: Tensor) -> Tensor:
        return difference

    @classmethod
    def pairwise(cls, x: Tensor, y: Tensor) -> Tensor:
        return _distances(x, y).square_().mul_(0.5) if _suits_cdist(x) else super().pairwise(x, y)

    @classmethod
    def typical_cost(cls, square: Tensor, d: int) -> Tensor:
        return 0.5 * square

    @classmethod
    def centred_variance(cls, of_quadratic: Tensor, square: Tensor, d: int) -> Tensor:
        return of_quadratic


class Euclidean(Metric):
    """|x - y|."""

    is_norm = sums_squares = True

    @staticmethod
    def term(difference: Tensor) -> Tensor:
        return difference * difference

    @staticmethod
    def finish(total: Tensor) -> Tensor:
        # The inner `where` keeps autograd away from the infinite slope at zero.
        return where(total > 0, sqrt(where(total > 0, total, 1.0)), 0.0)

    @staticmethod
    def gradient(difference: Tensor, cost: Tensor) -> Tensor:
        return where(cost > 0, difference / cost, 0.0)

    @classmethod
    def pairwise(cls, x: Tensor, y: Tensor) -> Tensor:
        return _distances(x, y) if _suits_cdist(x) else super().pairwise(x, y)

    @classmethod
    def typical_cost(cls, square: Tensor, d: int) -> Tensor:
        return square.sqrt()

    @classmethod
    def centred_variance(cls, of_quadratic: Tensor, square: Tensor, d: int) -> Tensor:
        return (of_quadratic / square).where(square > 0, 0)


class Cityblock(Metric):
    """Σ_k |x_k - y_k|."""

    is_norm = is_separable = True

    @staticmethod
    def term(difference: Tensor) -> Tensor:
        return abs(difference)

    @staticmethod
    def finish(total: Tensor) -> Tensor:
        return total

    @staticmethod
    def gradient(difference: Tensor, cost: Tensor) -> Tensor:
        return where(abs(difference) > 0, difference / abs(difference), 0.0)

    @classmethod
    def pairwise(cls, x: Tensor, y: Tensor) -> Tensor:
        return torch.cdist(x, y, p=1) if _suits_cdist(x) else super().pairwise(x, y)

    @classmethod
    def typical_cost(cls, square: Tensor, d: int) -> Tensor:
        return (d * square).sqrt()


def _suits_cdist(x: Tensor) -> bool:
    """On CUDA, `cdist` gives each pair a block of 256 threads, which a few coordinates would leave idle."""
    return x.is_cpu or x.shape[2] > LOW_DIMENSION


def _distances(x: Tensor, y: Tensor) -> Tensor:
    return torch.cdist(x, y, compute_mode="donot_use_mm_for_euclid_dist")
