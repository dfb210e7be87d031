"""The dual objective at given potentials, such as the outputs of a critic network."""

import math

import torch
from torch import Tensor

from .autograd.dual import Dual
from .backends import Backend
from .backends.potentials import at_potentials
from .core.autodiff import opaque
from .core.records import Iterate
from .core.torch_func import outside_compile
from .divergences import Divergence
from .frontend.arrays import accepts_arrays
from .frontend.checks import check_side, check_tensor, common_shape
from .frontend.clouds import Marginals, read_clouds
from .frontend.potentials import given_epsilon, read_potential, transformed
from .frontend.prepared import problem_of, served
from .frontend.settings import CostOption, Unbalanced, read_options


@outside_compile
@accepts_arrays
def dual_objective(
    x: Tensor,
    y: Tensor,
    a: Tensor | None = None,
    b: Tensor | None = None,
    *,
    g: Tensor,
    f: Tensor | None = None,
    epsilon: float | Tensor,
    x_mask: Tensor | None = None,
    y_mask: Tensor | None = None,
    divergence: str | Divergence = "chi2",
    cost: CostOption = "half_sqeuclidean",
    tol: float = 1e-3,
    backend: str = "auto",
    unbalanced: Unbalanced = None,
) -> Tensor:
    """Return <a, f> + <b, g> - ε Σ_ij a_i b_j φ*((f_i + g_j - C_ij) / ε) for each item, (...).

    It is at most `Solution.objective`, and equals it at the optimal potentials. It is differentiable in the potentials,
    the points, the weights and a learned cost.

    Args:
        g: The potential (..., m) at the points y.
        f: The potential (..., n) at the points x. Without it, f is the c-transform of g, which gives the semi-dual.
            With it, an item that breaks a constraint f_i + g_j ≤ C_ij + ε φ'(∞) gets -inf, and no gradient.
        tol: As in a solve with this `tol`, it sets how exact the transform is, and how much of a tail is dropped.
        unbalanced: On a soft side, ρ (1 - exp(-f / ρ)) takes the place of f in the first two terms.

    The other arguments are those of `solve`.
    """
    given_epsilon(epsilon, "solve(x, y)")
    settings, _ = read_options(locals())
    check_tensor("x", x, "(..., n, d)")
    check_tensor("y", y, "(..., m, d)")
    check_tensor("g", g, "(..., m)")
    check_side(("g", g), ("y_mask", y_mask), y.shape[-2])
    check_side(("f", f), ("x_mask", x_mask), x.shape[-2])
    shape = common_shape({"x": (x, 2), "y": (y, 2), "g": (g, 1), "f": (f, 1)})
    batch = read_clouds(x.expand(*shape, -1, -1), y, Marginals(a, b, x_mask, y_mask), settings).batch()
    inputs = batch.x.weights, batch.y.weights, *batch.cost.tensors
    epsilons = settings.epsilon_of(batch.shape, x.device)
    assert epsilons is not None
    dtype = torch.float64 if any(each is not None and each.dtype == torch.float64 for each in (f, g)) else batch.dtype
    g = read_potential("g", g, batch.y, batch.shape)
    if f is None:
        engine, iterate = transformed(batch, settings, g, epsilons)
        return batch.unflattened(Dual(engine, iterate, is_semi_dual=True)(iterate.f, g, *inputs)[0]).to(dtype)

    def evaluate(f: Tensor, g: Tensor, *tensors: Tensor) -> tuple[Backend, Iterate, Tensor]:
        problem = problem_of(batch, settings, *tensors)
        return served(lambda name: at_potentials(name, problem, f, g, epsilons), batch, settings)

    f = read_potential("f", f, batch.x, batch.shape)
    engine, iterate, is_feasible = opaque(evaluate, f, g, *inputs)
    (value,) = Dual(engine, iterate, is_semi_dual=False)(f, g, *inputs)
    return batch.unflattened(value.where(is_feasible, -math.inf)).to(dtype)
