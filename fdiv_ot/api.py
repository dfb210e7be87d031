"""The public functions that solve a transport problem or compute its loss."""

from typing import Any

from torch import Tensor

from .core.torch_func import outside_compile
from .divergences import Divergence
from .frontend import custom_op
from .frontend.arrays import accepts_arrays
from .frontend.batch import Batch
from .frontend.clouds import Marginals, matrix_batch, read_clouds
from .frontend.prepared import transport
from .frontend.settings import ACCURACY, MAX_ITER, CostOption, Epsilon, Settings, Unbalanced, agree_on_options
from .solution import Solution, solution_of, solution_of_clouds
from .solver.warm import WarmStart


@outside_compile
@accepts_arrays
def solve(
    x: Tensor,
    y: Tensor,
    a: Tensor | None = None,
    b: Tensor | None = None,
    *,
    x_mask: Tensor | None = None,
    y_mask: Tensor | None = None,
    init: Solution | None = None,
    divergence: str | Divergence = "chi2",
    epsilon: Epsilon = None,
    cost: CostOption = "half_sqeuclidean",
    tol: float = 1e-3,
    max_iter: int = MAX_ITER,
    method: str = "auto",
    backend: str = "auto",
    check_finite: bool = True,
    unbalanced: Unbalanced = None,
    gradient: str = "envelope",
    group: Any = None,
    accuracy: float = ACCURACY,
    progress: bool = False,
    mass: float | None = None,
) -> Solution:
    """Solve OT(a, b) = min over couplings π of <C, π> + ε Σ_ij a_i b_j φ(π_ij / (a_i b_j)).

    Args:
        x, y: Points (..., n, d) and (..., m, d). Leading dimensions broadcast. Any tensor may also be given as a
            NumPy array or a nested list.
        a, b: Weights (..., n) and (..., m), zeros allowed, uniform by default. Each side is normalised to
            unit mass, unless `unbalanced` or `mass` is set.
        x_mask, y_mask: True for real points. Padding may hold anything and gets zero gradient.
        init: An earlier solution with as many items, to start from where that helps.
        divergence: "chi2", "kl", "reverse_kl", "reverse_chi2", "hellinger", "js", "jeffreys",
            "triangular", or a `Divergence`.
        epsilon: The strength of the regularisation, in the units of the cost. A tensor gives one for each item,
            and None picks one per item that meets `accuracy`.
        cost: "half_sqeuclidean", "sqeuclidean", "euclidean", "cityblock", "cosine", or a callable that maps
            x and y to (..., n, m).
        tol: The bound on the L1 error of both marginals together. A solve goes on below it where the error
            matters to the cost or to an outlier; see docs/algorithm.md. Above 1e-3, it loosens the cost's test too.
        max_iter: The limit on the number of steps. Reaching it issues a `ConvergenceWarning`.
        method: "auto", or "sinkhorn" for the paper's loop with no acceleration.
        backend: "auto", "torch", "numba" or "triton". A named backend raises if it cannot run the problem.
        check_finite: Whether NaN or inf in a real point raises, or makes its item's results NaN.
        unbalanced: ρ or (ρ_a, ρ_b), to add ρ·KL(marginal ‖ weights) in place of a side's constraint.
        gradient: "envelope" detaches π, so `cost` has the gradient of `objective`. With "implicit", `cost`,
            the plan's values and the potentials carry their true derivatives.
        group: A `torch.distributed` group whose ranks each pass their share of the points of one problem.
            All get its values, and the gradients of their own points.
        accuracy: With epsilon=None, ε is lowered until the cost provably exceeds exact transport by at most
            this share. `math.inf` keeps the first ε, which comes from the spread of the costs.
        progress: Show a bar with the level, ε and the error.
        mass: Partial transport: move just this much, with no point giving or taking more than its weight.
    """
    settings, _ = agree_on_options(locals(), x)
    clouds = read_clouds(x, y, Marginals(a, b, x_mask, y_mask), settings)
    return solution_of_clouds(clouds) if init is None and group is None else _solve(clouds.batch(), settings, init)


@outside_compile
@accepts_arrays
def solve_cost(
    C: Tensor,
    a: Tensor | None = None,
    b: Tensor | None = None,
    *,
    x_mask: Tensor | None = None,
    y_mask: Tensor | None = None,
    init: Solution | None = None,
    divergence: str | Divergence = "chi2",
    epsilon: Epsilon = None,
    tol: float = 1e-3,
    max_iter: int = MAX_ITER,
    method: str = "auto",
    backend: str = "auto",
    check_finite: bool = True,
    unbalanced: Unbalanced = None,
    gradient: str = "envelope",
    group: Any = None,
    accuracy: float = ACCURACY,
    progress: bool = False,
    mass: float | None = None,
) -> Solution:
    """Solve optimal transport for a cost matrix C (..., n, m). A cost of +inf, or of 1e30 and more, forbids a pair.

    C may be a sparse matrix of torch, torch-sparse or SciPy. A pair that is not stored is then forbidden, a stored zero
    is a cost of zero, and gradients reach the stored values.

    With `group`, each rank passes its own rows of C, a and x_mask, and the whole of b and y_mask.
    """
    settings, _ = agree_on_options(locals(), C)
    return _solve(matrix_batch(C, Marginals(a, b, x_mask, y_mask), settings), settings, init)


def fdiv_sinkhorn_loss(
    x: Tensor,
    y: Tensor,
    a: Tensor | None = None,
    b: Tensor | None = None,
    *,
    x_mask: Tensor | None = None,
    y_mask: Tensor | None = None,
    divergence: str | Divergence = "chi2",
    epsilon: Epsilon = None,
    cost: CostOption = "half_sqeuclidean",
    tol: float = 1e-3,
    max_iter: int = MAX_ITER,
    method: str = "auto",
    backend: str = "auto",
    check_finite: bool = True,
    unbalanced: Unbalanced = None,
    gradient: str = "envelope",
    group: Any = None,
    accuracy: float = ACCURACY,
    progress: bool = False,
    mass: float | None = None,
    value: str = "cost",
    debias: bool = False,
    reduction: str = "mean",
    empty: str = "error",
    x_batch: Tensor | None = None,
    y_batch: Tensor | None = None,
) -> Tensor:
    """Return the transport cost Σ C_ij π_ij between two clouds, with the optimal plan π detached.

    By the envelope theorem, its gradient is that of the objective OT(a, b), not of the number returned. To have the
    two agree, as `gradcheck` wants, pass value="objective" or gradient="implicit", and a fixed `epsilon`.

    Args:
        value: "cost" for <C, π>, or "objective" for OT(a, b).
        debias: Return V(x, y) - V(x, x) / 2 - V(y, y) / 2, with one ε for all three.
        reduction: "mean", "sum" or "none", over the leading dimensions.
        empty: "error", or "ignore": an item with no real point or no weight on a side gives 0, gets no gradient,
            and is left out of the mean.
        x_batch, y_batch: For packed clouds, as in PyTorch Geometric: x is (N, d), a is (N,), and x_batch (N,) holds
            each point's item. A side without its index is one cloud for all items, or one for each.

    The other arguments are those of `solve`.
    """
    given = {  # `torch.compile` traces this function, and older versions cannot follow `locals()`
        "divergence": divergence,
        "epsilon": epsilon,
        "cost": cost,
        "tol": tol,
        "max_iter": max_iter,
        "method": method,
        "backend": backend,
        "check_finite": check_finite,
        "unbalanced": unbalanced,
        "gradient": gradient,
        "group": group,
        "accuracy": accuracy,
        "progress": progress,
        "mass": mass,
        "value": value,
        "debias": debias,
        "reduction": reduction,
        "empty": empty,
    }
    return custom_op.loss((x, y, a, b, x_mask, y_mask), (x_batch, y_batch), given)


def _solve(batch: Batch, settings: Settings, init: Solution | None) -> Solution:
    with settings.ranks.together(batch.x.weights) as facts:
        start = None if init is None else _start(init, batch)
        facts["whether init is given"] = init is not None
    return solution_of(transport(batch, settings, start))


def _start(init: Solution, batch: Batch) -> WarmStart:
    """Return the warm start that `init` holds, and raise if it does not suit the batch."""
    if not isinstance(init, Solution):
        raise TypeError(f"init must be a Solution, got {type(init).__name__}. Pass an earlier one, or None.")
    start = init._transport.start
    if not start.suits(batch.cost):
        raise ValueError(
            f"init solved {len(start.g)} items with {start.g.shape[1]} columns on {start.g.device}, but this "
            f"problem has (items, n, m) = {batch.cost.shape}. Pass a solution with the same shape, "
            "dimension, cost and device, or None."
        )
    return start
