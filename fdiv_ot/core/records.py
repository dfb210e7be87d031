"""The records that the solver and the backends pass between them, for a batch of B problems of n rows and m columns.

Every tensor is float64 unless it holds indices or counts. The plan is π_ij = a_i b_j p_ij, where the *density* is
p_ij = φ*'(t_ij) at the *exponent* t_ij = (f_i + g_j - C_ij) / ε. Its derivative φ*''(t_ij) is the *slope*. A pair's
*profit* is g_j - C_ij, as in the auction algorithm.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from .control import SolverState
from .residuals import Residuals


class Iterate(NamedTuple):
    """A potential g, its c-transform f, and the sums over their plan that a Newton step needs.

    Exponents are computed as t_ij = (g_j - C_ij - best_profit_i) / ε + z_i. Keeping `best_profit` and `z` apart holds
    a row's largest exponent to full precision however near a pole of φ*' it is, which f alone could not.
    """

    epsilon: Tensor  # (B, 1)
    g: Tensor  # (B, m)
    # These are (B, n).
    f: Tensor
    best_profit: Tensor  # max_j g_j - C_ij
    z: Tensor  # max_j t_ij
    row_mass: Tensor  # Σ_j b_j p_ij
    row_slope: Tensor  # Σ_j b_j φ*''_ij
    row_conjugate: Tensor  # Σ_j b_j φ*_ij
    row_cost: Tensor  # Σ_j b_j p_ij C_ij
    # These are (B, m).
    column_mass: Tensor  # Σ_i a_i p_ij
    column_slope: Tensor  # Σ_i a_i φ*''_ij
    column_schur: Tensor  # Σ_i a_i φ*''_ij² / pivot_i; eliminating f takes b_j² times this off the Hessian's diagonal

    @property
    def row_sums(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return self.row_mass, self.row_slope, self.row_conjugate, self.row_cost

    @property
    def column_sums(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.column_mass, self.column_slope, self.column_schur


class Sensitivity(NamedTuple):
    """How much an error in each column's mass matters to the stopping test. Each field is (B, m), or one number."""

    # About the cost of moving a unit of mass between this column and a typical one. Half of it is charged to each end
    # of a move, so it is doubled for an outlier, which causes all of that cost.
    move_cost: Tensor | float = 0.0
    neighbour_cost: Tensor | float = 0.0  # the same between this column and the next
    # This is positive for an outlier, whose error is always charged at `move_cost`. It is the weight of the column's
    # squared error in the test of outliers' masses: 1, or next to 0 for one so light that its gradient does not matter.
    is_outlier: Tensor | float = 0.0
    # Where some pairs are left out, the dual gets the proximal term -Σ_j b_j proximal_weight_j (g_j - start_j)² / 2.
    # It stands for the mass of those pairs, and keeps the dual bounded. Only Numba's compiled descent applies it.
    proximal_weight: Tensor | float = 0.0


class DescentResult(NamedTuple):
    """Where a descent ended."""

    iterate: Iterate
    residuals: Residuals
    state: SolverState
    work: Tensor  # (B, 2): the passes over the pairs, and the CG iterations
    levels: int = 1  # the multiscale levels that led here, this one included


class Links(NamedTuple):
    """Each row's links, as `core.links` defines them. The SECANT_LINKS come first, and the sampled ones follow."""

    partners: Tensor  # (B, LINKS, n): their columns
    weights: Tensor  # (B, LINKS, n): their edge weights in the graph whose Laplacian approximates the Hessian
    extra_slope: Tensor  # (B, SECANT_LINKS, n): what the secant adds to φ*''


class LinearSystem(NamedTuple):
    """The system (diag(diagonal) - diag(b) Wᵀ diag(row_scale) W diag(b)) v = right, where W_ij = φ*''_ij."""

    row_scale: Tensor  # (B, n)
    # These are (B, m).
    diagonal: Tensor
    preconditioner: Tensor  # the reciprocal of the whole matrix's diagonal
    right: Tensor


class Entries(NamedTuple):
    """A list of E pairs with their exponents. Each field is (E,)."""

    item: Tensor
    row: Tensor
    column: Tensor
    t: Tensor


class Cotangent(NamedTuple):
    """The matrix G_ij = a_i b_j (p_scale · p_ij + φ*''_ij (u_i + v_j + t_scale · t_ij)), which is never stored.

    Every first derivative with respect to the cost matrix has this form.
    """

    p_scale: Tensor  # (B, 1)
    t_scale: Tensor  # (B, 1)
    u: Tensor  # (B, n)
    v: Tensor  # (B, m)


class VjpResult(NamedTuple):
    """The row sums (B, n) and column sums (B, m) of a cotangent G, and the gradients of Σ G_ij C_ij."""

    rows: Tensor
    columns: Tensor
    gradients: tuple[Tensor, ...]  # one for each of `Cost.tensors`, as far as they were asked for


class FusedRules(NamedTuple):
    """What a fused solve must know of the divergence and the cost, which is quadratic or a norm. Flags are 0 or 1."""

    is_sparse: float  # whether the density reaches zero
    has_pole: float
    phi_at_zero: float  # as in `Problem`
    is_quadratic: float
    unit_cost: float  # `Metric.typical_cost` of a move of length 1
    unit_variance: float  # `Metric.centred_variance` where both its arguments are 1
    least_cost: float  # the cost over ε below which a truncated tail may matter, as `solver.light_plans` has it
    row_entries: float  # as `solver.epsilon` chooses it
    limits_entries: float  # as `solver.criteria` chooses it


# A fused solve takes and returns NumPy arrays on the CPU, where they are far quicker to handle, and tensors on a GPU.
Array = Any


class FusedResult(NamedTuple):
    """What a fused solve returns. The gradients (B, n, d) and (B, m, d) are empty unless wanted, and the rest (B,)."""

    x_gradient: Array
    y_gradient: Array
    cost: Array
    objective: Array
    epsilon: Array
    error: Array  # as in `Residuals`
    # On the CPU, the sum over all points of |deficit · centred potential|, with which the error moves a value.
    change: Array = None


# `Backend.fused_solver` describes this.
FusedSolve = Callable[[tuple[Array, ...], tuple[bool, bool]], FusedResult | None]
