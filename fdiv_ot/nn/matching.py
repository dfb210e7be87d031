"""Differentiable matching of two sets from the scores of their pairs."""

import math
from dataclasses import replace
from numbers import Real

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..autograd.transforms import outside_compile
from ..batch import Batch, Side
from ..checks import check_tensor, refuse
from ..costs import Matrix
from ..devices import via_cpu
from ..divergences import Divergence, exponent_of
from ..inputs import Marginals, matrix_batch
from ..settings import MAX_ITER, LossSettings, Settings, add_defaults
from ..solution import Matches, Solution, solution_of
from ..transport import Transport, transport

# Where φ(0) is infinite no plan has zeros, so the loss spreads this share of the true plan over all pairs.
SMOOTHING = 0.01
# The options of a solve that the layer has as attributes.
OWN_OPTIONS = "divergence", "epsilon", "tol", "max_iter", "backend", "check_finite"


class FDivMatching(nn.Module):
    """Turns scores, higher for better pairs, into a soft assignment: the plan for the cost -scores.

    Every point has unit mass. With "chi2" or "triangular", most of the assignment is exactly zero.

    Args:
        divergence, tol, max_iter, backend, check_finite: As for `solve`.
        epsilon: None sets it from the number of points alone, so that a lead of about 1 in score wins a match.
        dustbin: The first value of a learnable score for staying unmatched. A pair is worth matching when it
            scores more. With None, all points are matched, and those of the larger set share out the others.

    Shape:
        - scores (..., n, m), where -inf forbids a pair; x_mask (..., n); y_mask (..., m).
        - Output (..., n, m). Rows and columns sum to 1 less what went to the dustbin, on average within `tol`.
    """

    def __init__(
        self,
        divergence: str | Divergence = "chi2",
        epsilon: float | None = None,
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
    @via_cpu
    def forward(self, scores: Tensor, *, x_mask: Tensor | None = None, y_mask: Tensor | None = None) -> Tensor:
        solved, mass = self._solve(self._read(scores, x_mask, y_mask), "implicit")
        assignment = solved.dense_plan() * mass[..., None]
        return solved.batch.result(assignment[:, : scores.shape[-2], : scores.shape[-1]])

    @outside_compile
    @via_cpu
    def log_assignment(self, scores: Tensor, *, x_mask: Tensor | None = None, y_mask: Tensor | None = None) -> Tensor:
        """The logarithm of the assignment, with the dustbin as last row and column if there is one."""
        solved, mass = self._solve(self._read(scores, x_mask, y_mask), "implicit")
        problem, (f, g), (cost,) = solved.optimum.problem, solved.potentials, solved.batch.cost.tensors
        phi, weights = problem.divergence, (mass * problem.a)[..., None] * problem.b[:, None]
        t = (f[..., None] + g[:, None] - cost) / solved.optimum.iterate.epsilon[..., None] - phi.origin
        kept = (weights > 0) & (t > exponent_of(phi, 0.0))
        t = t.where(kept, exponent_of(phi, 1.0))
        logs = weights.log() + (t if phi.multiplicative else phi.density(t).log())
        return solved.batch.result(logs.where(kept, -math.inf))

    @outside_compile
    def solve(self, scores: Tensor, *, x_mask: Tensor | None = None, y_mask: Tensor | None = None) -> Solution:
        """The `Solution` behind the assignment. Its plan has unit mass, and the dustbin as last row and column."""
        return solution_of(self._solve(self._read(scores, x_mask, y_mask), "envelope")[0])

    @outside_compile
    @via_cpu
    def matches(self, scores: Tensor, *, x_mask: Tensor | None = None, y_mask: Tensor | None = None) -> Matches:
        """The pairs that lead both their row and their column, the dustbin included, and their confidence."""
        with torch.no_grad():
            pairs, confidence = self.solve(scores, x_mask=x_mask, y_mask=y_mask).matches()
        real = (pairs[:, -2] < scores.shape[-2]) & (pairs[:, -1] < scores.shape[-1])
        return Matches(pairs[real], confidence[real])

    @outside_compile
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
        """The Fenchel-Young loss: by how much the true plan's objective exceeds the optimum, per unit of mass.

        It is convex in the scores, and its gradient is the predicted plan less the true one. `target` (..., n)
        holds the column that each row truly matches, or -1 for none. Its padding is ignored.
        """
        options, batch = LossSettings(reduction=reduction), self._read(scores, x_mask, y_mask)
        truth = _true_assignment(target, batch, self.dustbin is not None)
        solved, mass = self._solve(batch, "envelope")
        problem, (cost,) = solved.optimum.problem, solved.batch.cost.tensors
        plan, independent = truth / mass[..., None], problem.a[..., None] * problem.b[:, None]
        if problem.divergence.at_zero == math.inf:
            independent = independent.where(cost < math.inf, 0)
            plan = plan.lerp(independent, SMOOTHING)
        penalty = (independent * problem.divergence.generator(plan / independent)).where(independent > 0, 0)
        value = plan * cost.where(plan > 0, 0) + solved.optimum.iterate.epsilon[..., None] * penalty
        return options.reduced(solved.batch.result(value.sum((1, 2)) - solved.objective))

    def extra_repr(self) -> str:
        return f"divergence={self.divergence!r}, epsilon={self.epsilon!r}, dustbin={self.dustbin is not None}"

    def __setstate__(self, state: dict) -> None:
        super().__setstate__(state)
        add_defaults(self, OWN_OPTIONS)

    def _settings(self) -> Settings:
        return Settings(**{name: getattr(self, name) for name in OWN_OPTIONS})

    def _read(self, scores: Tensor, x_mask: Tensor | None, y_mask: Tensor | None) -> Batch:
        check_tensor("scores", scores, "(..., n, m)")
        # With a dustbin, a point may have no allowed pair, as it may on a soft side.
        settings = replace(self._settings(), unbalanced=None if self.dustbin is None else 1.0)
        return matrix_batch(-1 * scores, Marginals(None, None, x_mask, y_mask), settings, "-scores")

    def _solve(self, batch: Batch, gradient: str) -> tuple[Transport, Tensor]:
        """Also returns the factor (B, 1) that turns a plan into an assignment."""
        settings = replace(self._settings(), gradient=gradient)
        n, m = ((side.weights > 0).sum(1, True).double() for side in (batch.x, batch.y))
        mass = n.minimum(m)
        if self.dustbin is not None:  # each side's bin can take in all of the other side
            (cost,), mass, price = batch.cost.tensors, n + m, -self.dustbin.to(n.device).double()
            cost = torch.cat([cost, price.expand(len(cost), cost.shape[1], 1)], 2)
            cost = torch.cat([cost, price.expand(len(cost), 1, cost.shape[2])], 1)
            batch = replace(batch, cost=Matrix(cost), x=_with_bin(batch.x, m, mass), y=_with_bin(batch.y, n, mass))
        epsilon = None
        if self.epsilon is None:  # a full match has a density of `mass`, and an even spread one of 1
            epsilon = 1 / (settings.phi.exponent(mass.clamp_min(2)) - settings.phi.exponent(torch.ones_like(mass)))
        return transport(batch, settings, epsilon=epsilon), mass


def _with_bin(side: Side, room: Tensor, mass: Tensor) -> Side:
    weights = torch.cat([(side.weights > 0).double(), room], 1) / mass
    return Side(weights, None if side.mask is None else weights > 0)


def _true_assignment(target: Tensor, batch: Batch, dustbin: bool) -> Tensor:
    """`target` as a matrix of counts in the shape of the problem that is solved."""
    check_tensor("target", target, "(..., n)")
    (items, n, m), rows, columns = batch.cost.shape, batch.x.weights > 0, batch.y.weights > 0
    if target.is_floating_point() or target.dtype == torch.bool:
        raise TypeError(f"target must hold integers, got {target.dtype}. Give each row's column, or -1.")
    if target.shape not in ((n,), (*batch.shape, n)) or target.device != rows.device:
        wanted = f"{(*batch.shape, n)} on {rows.device}"
        raise ValueError(f"target has shape {tuple(target.shape)} on {target.device}. Pass {wanted}.")
    target = target.long().reshape(-1, n).expand(items, n).where(rows, -1)
    outside = ((target < -1) | (target >= m)).any(1)
    refuse(outside, batch.shape, "target has an index out of range", f"Use 0 to {m - 1}, or -1 for no match.")
    matched = (target[..., None] == torch.arange(m, device=target.device)).double()
    spare_rows, spare_columns = rows.double() - matched.sum(2), columns.double() - matched.sum(1)
    fault = "target matches a column twice, or a masked one"
    refuse((spare_columns < 0).any(1), batch.shape, fault, "Give each real column one row at most.")
    if not dustbin:
        unmatched = spare_rows.any(1) | spare_columns.any(1)
        refuse(unmatched, batch.shape, "target leaves a point unmatched", "Give the layer a dustbin.")
        return matched
    truth = pad(matched, (0, 1, 0, 1))
    truth[:, :n, m], truth[:, n, :m], truth[:, n, m] = spare_rows, spare_columns, matched.sum((1, 2))
    return truth
