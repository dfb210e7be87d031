"""`FDivMatching`, which matches two sets differentiably from the scores of their pairs."""

import math
from dataclasses import replace
from numbers import Real

import torch
from torch import Tensor, nn

from ..core.devices import via_cpu
from ..core.torch_func import outside_compile
from ..divergences import Divergence
from ..frontend.arrays import accepts_arrays
from ..frontend.option_checks import check_flag
from ..frontend.settings import MAX_ITER, Epsilon, LossSettings, Settings, add_defaults
from ..problems.matching.log_assignment import log_assignment
from ..problems.matching.scores import Scores, read_scores
from ..problems.matching.targets import fenchel_young
from ..solution import Matches, Solution, solution_of

# The layer has these options of a solve as attributes.
OWN_OPTIONS = "divergence", "epsilon", "tol", "max_iter", "backend", "check_finite"


class FDivMatching(nn.Module):
    """A layer that turns scores, higher for better pairs, into a soft assignment: the plan for the cost -scores.

    Every point has unit mass. With "chi2" or "triangular", most of the assignment is exactly zero.

    Args:
        divergence, tol, max_iter, backend, check_finite: As for `solve`.
        epsilon: None sets it from the number of points alone, so that a lead of about 1 in score wins a match.
        dustbin: The first value of a learnable score for staying unmatched. A pair is worth matching when it
            scores more. With None, all points are matched, and those of the larger set share out the others.
            With a dustbin, a side may have no points: the item is then all unmatched, and its loss is 0.

    Shape:
        - scores (..., n, m), where -inf forbids a pair; x_mask (..., n); y_mask (..., m).
        - The scores may be a sparse matrix, as in `solve_cost`. The output is then a COO tensor with the same pairs.
        - Output (..., n, m). Rows and columns sum to 1 less what went to the dustbin, on average within `tol`.
    """

    def __init__(
        self,
        divergence: str | Divergence = "chi2",
        epsilon: Epsilon = None,
        *,
        dustbin: float | None = None,
        tol: float = 1e-3,
        max_iter: int = MAX_ITER,
        backend: str = "auto",
        check_finite: bool = True,
    ) -> None:
        super().__init__()
        if dustbin is not None and (isinstance(dustbin, bool) or not isinstance(dustbin, Real)):
            raise TypeError(f"dustbin cannot be {dustbin!r}. Pass its first score, such as 0.0, or None.")
        if dustbin is not None and not math.isfinite(dustbin):
            raise ValueError(f"dustbin must be finite, got {dustbin!r}. Pass None to have no dustbin.")
        self.divergence, self.epsilon, self.tol, self.max_iter = divergence, epsilon, tol, max_iter
        self.backend, self.check_finite = backend, check_finite
        self.dustbin = None if dustbin is None else nn.Parameter(torch.tensor(float(dustbin)))
        self._settings()

    @outside_compile
    @accepts_arrays
    @via_cpu
    def forward(self, scores: Tensor, *, x_mask: Tensor | None = None, y_mask: Tensor | None = None) -> Tensor:
        return self._read(scores, x_mask, y_mask).assignment()

    @outside_compile
    @accepts_arrays
    @via_cpu
    def log_assignment(self, scores: Tensor, *, x_mask: Tensor | None = None, y_mask: Tensor | None = None) -> Tensor:
        """Return the logarithm of the assignment, with the dustbin as last row and column if there is one.

        It is -inf only for exact zeros, padding and forbidden pairs, and those entries pass on no gradient. Unless
        the divergence has exact zeros, every logarithm is right to about `tol`, however small the mass is.
        """
        read = self._read(scores, x_mask, y_mask)
        return read.batch.result(log_assignment(read))

    @outside_compile
    @accepts_arrays
    def solve(self, scores: Tensor, *, x_mask: Tensor | None = None, y_mask: Tensor | None = None) -> Solution:
        """Return the assignment's `Solution`. Its plan has unit mass, and the dustbin as last row and column."""
        return solution_of(self._read(scores, x_mask, y_mask).solved())

    @outside_compile
    @accepts_arrays
    @via_cpu
    def matches(
        self, scores: Tensor, *, x_mask: Tensor | None = None, y_mask: Tensor | None = None, threshold: float = 0.0
    ) -> Matches:
        """Return the pairs that are the heaviest of their row and column, the dustbin included, with their confidence.

        Those with a confidence below `threshold` are dropped.
        """
        if isinstance(threshold, bool) or not isinstance(threshold, Real):
            raise TypeError(f"threshold cannot be {threshold!r}. Pass the least confidence to keep, such as 0.2.")
        if not 0 <= threshold <= 1:
            raise ValueError(f"threshold must be from 0 to 1, got {threshold!r}. Pass the least confidence to keep.")
        with torch.no_grad():
            read = self._read(scores, x_mask, y_mask)
            pairs, confidence = solution_of(read.solved()).matches()
        real = (pairs[:, -2] < read.rows.shape[1]) & (pairs[:, -1] < read.columns.shape[1])
        kept = real & (confidence >= threshold)
        return Matches(pairs[kept], confidence[kept])

    @outside_compile
    @accepts_arrays
    @via_cpu
    def assign(
        self, scores: Tensor, *, x_mask: Tensor | None = None, y_mask: Tensor | None = None, confidence: bool = True
    ) -> Matches:
        """Return the one-to-one pairs with exactly the greatest total score, whatever the divergence and ε.

        With a dustbin, a pair counts by how far it outscores it. Without, all of the smaller set is matched.
        The confidence is that of `matches`, so it can be 0. With `confidence=False` it is None, and small problems
        need no soft assignment, which makes them many times quicker.
        """
        from ..problems.matching.exact import best_pairs, small_pairs

        check_flag("confidence", confidence)
        pairs = small_pairs(scores, x_mask, y_mask, self.dustbin)
        if pairs is not None and not confidence:
            return Matches(pairs, None)
        settings = self._settings()
        # A matching can do without pairs that a plan would need. So the scores are checked as for soft sides and a
        # divergence with exact zeros, which allow any forbidden pair. Nothing is solved with these settings.
        lenient = replace(settings, divergence="chi2", unbalanced=1.0)
        with torch.no_grad():
            read = read_scores(scores, x_mask, y_mask, self.dustbin, lenient)._replace(settings=settings)
            return best_pairs(read, pairs, confidence)

    @outside_compile
    @accepts_arrays
    @via_cpu
    def loss(
        self,
        scores: Tensor,
        target: Tensor,
        *,
        x_mask: Tensor | None = None,
        y_mask: Tensor | None = None,
        reduction: str = "mean",
    ) -> Tensor:
        """Return the Fenchel-Young loss: by how much the true plan's objective exceeds the optimum, per unit of mass.

        It is convex in the scores, and its gradient is the predicted plan less the true one. `target` (..., n)
        holds the column that each row truly matches, or -1 for none. Its padding is ignored.
        """
        options, read = LossSettings(reduction=reduction), self._read(scores, x_mask, y_mask)
        return options.reduced(read.batch.result(fenchel_young(read, target)))

    def extra_repr(self) -> str:
        return f"divergence={self.divergence!r}, epsilon={self.epsilon!r}, dustbin={self.dustbin is not None}"

    def __setstate__(self, state: dict) -> None:
        super().__setstate__(state)
        add_defaults(self, OWN_OPTIONS)

    def _settings(self) -> Settings:
        return Settings(**{name: getattr(self, name) for name in OWN_OPTIONS})

    def _read(self, scores: Tensor, x_mask: Tensor | None, y_mask: Tensor | None) -> Scores:
        return read_scores(scores, x_mask, y_mask, self.dustbin, self._settings())
