"""What a backend is: the operations that touch every pair of one `Problem`.

With p_ij = φ*'(t_ij) and W_ij = φ*''(t_ij) at an iterate, a backend implements seven operations, and may replace the
defaults of the rest with quicker forms. Where `active` (B,) is given, only the marked items' results are wanted.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from ..core.control import SolverState
from ..core.marginal import Marginal
from ..core.records import (
    Cotangent,
    DescentResult,
    Entries,
    FusedRules,
    FusedSolve,
    Iterate,
    LinearSystem,
    Links,
    Sensitivity,
    VjpResult,
)
from ..core.stopping import StopCriteria
from ..geometry import outliers
from ..geometry.problem import Problem


class Backend(ABC):
    """The operations on one problem.

    Attributes:
        name: The value of the option `backend` that stands for it.
        skips_far_pairs: Whether a pass takes about linear time if the cost has box bounds and the plan is sparse.
        direct_points: On a device that the host has to wait for, problems with up to this many points on a side are
            first tried in one descent, without the set-up that would need answers from the device.
        is_for_gpus: Whether its `fused_solver` takes tensors in place of NumPy arrays.
    """

    name: str
    skips_far_pairs = False
    direct_points = 0
    is_for_gpus = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def on(self, problem: Problem) -> "Backend":
        """Return the same kind of backend on another problem."""
        return type(self)(problem)

    @cached_property
    def transposed(self) -> "Backend":
        """The same kind of backend on the transposed problem."""
        return self.on(self.problem.transposed())

    @property
    def is_direct(self) -> bool:
        return max(self.problem.cost.shape[1:]) <= self.direct_points and not self.problem.is_shared

    # ---- What every backend implements

    @abstractmethod
    def transform(
        self, g: Tensor, epsilon: Tensor, previous: Iterate | None = None, active: Tensor | None = None
    ) -> Iterate:
        """Return the iterate of g (B, m) at `epsilon` (B, 1), by the paper's Algorithm 1 for every row.

        The root finder starts from `previous`. Items that are not active must have its g and ε.
        """

    @abstractmethod
    def schur_matvec(
        self, iterate: Iterate, v: Tensor, offset: Tensor, scale: Tensor, active: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return s = W v, (B, n), and Wᵀ((s + offset) · scale), (B, m), for a product with the Schur complement."""

    @abstractmethod
    def links(self, f: Tensor, g: Tensor, epsilon: Tensor, demand: Tensor, partner_demand: Tensor) -> Links:
        """Return the rows' links at any f and g, as `core.links` defines them.

        A link is expected to take the product of its row's `demand` (B, n) and its column's `partner_demand` (B, m).
        """

    @abstractmethod
    def entries(self, iterate: Iterate) -> Iterator[Entries]:
        """List the pairs in the plans, in blocks of bounded size."""

    @abstractmethod
    def count(self, iterate: Iterate) -> Tensor:
        """Return the number of pairs in each plan, (B, 1), in float64."""

    @abstractmethod
    def apply(self, iterate: Iterate, v: Tensor, transpose: bool) -> Tensor:
        """Multiply v (B, m, k) by the matrix p, or v (B, n, k) by its transpose."""

    @abstractmethod
    def vjp(self, iterate: Iterate, cotangent: Cotangent, gradients: int = 2) -> VjpResult:
        """Sum a cotangent along its rows and columns, and carry it back to at least so many of `Cost.tensors`."""

    # ---- Quicker forms that a backend may offer

    def transform_once(self, g: Tensor, epsilon: Tensor, approximate: bool = False) -> Iterate:
        """Make a transform that no other operation follows. An `approximate` one may miss a few pairs."""
        return self.transform(g, epsilon)

    def cost_gradients(self, iterate: Iterate, count: int = 2) -> tuple[Tensor, ...]:
        """Return the gradients of <C, π> with π fixed, in at least the first `count` of `Cost.tensors`."""
        one, u, v = torch.ones_like(iterate.epsilon), torch.zeros_like(iterate.f), torch.zeros_like(iterate.g)
        return self.vjp(iterate, Cotangent(p_scale=one, t_scale=0 * one, u=u, v=v), count).gradients

    def fused_descent(
        self, g: Tensor, state: SolverState, criteria: StopCriteria, sensitivity: Sensitivity | None, gradients: bool
    ) -> DescentResult | None:
        """Do `solver.descent` in compiled code, or return None. `gradients` says that `cost_gradients` follows."""
        return None

    def fused_solver(self, criteria: StopCriteria, rules: FusedRules) -> FusedSolve | None:
        """Return a function that solves problems like this one from cold in compiled code, or return None.

        It takes an `Array` for each of x (B, n, d), y (B, m, d), a (B, n), b (B, m) and ε (B,), unchecked and in any
        order, and which of x and y need gradients. Each B may be 1, and an ε of 0 asks for the default. It returns None
        unless all items have converged. `criteria` are those of a problem whose spread is 1.
        """
        return None

    def fused_cg(
        self, iterate: Iterate, system: LinearSystem, rtol: Tensor, max_iterations: int, active: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        """Do all of `solver.conjugate_gradients` in compiled code, or return None."""
        return None

    @staticmethod
    def order(points: Tensor, weights: Tensor, spatial: bool = True) -> Tensor | None:
        """Return a permutation (B, n) that puts duplicates in a row and, if `spatial`, near points (B, n, d) together.

        None means that any order will do.
        """
        from .numba.ordering import spatial_order

        return spatial_order(points, weights, spatial)

    def winsorise(self, points: Tensor, side: Marginal) -> outliers.Winsorised:
        return outliers.winsorise(points, side)

    # ---- What a backend keeps between operations

    def is_cached(self, iterate: Iterate) -> bool:
        """Return whether this is the latest transform, for which `schur_matvec` is as quick as it can be."""
        return False

    def release(self) -> None:
        """Drop everything that takes memory by the pair. Later operations still work."""
        vars(self).pop("transposed", None)

    def build_kernels(self, iterate: Iterate) -> None:
        """Compile the kernels that one call of each operation above would not reach."""
        return
