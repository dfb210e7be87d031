"""Run other libraries on the same problems. Each function lists the methods worth trying for one peer.

Imports are local, so that a missing peer costs only its own row and adds nothing to our peak memory.
"""

import os
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from .check import TOLERANCE, plan_error, potential_error, sampled_error
from .problems import Problem
from .tuning import Answer, Method, ladder
from .yardsticks import plan_cost

Array = Any  # A NumPy, PyTorch or JAX array.
DenseSolver = Callable[[Array, Array, Array, float], tuple[Array, float | None]]

# Over-relaxation in the kernel domain wins at large ε, and overflows at small ε, where Anderson
# acceleration with a decaying ε wins. Each entry: Anderson memory (0: over-relax), start of ε, its decay.
OTT_VARIANTS = ((0, 1.0, 1.0), (5, 1.0, 1.0), (10, 1.0, 1.0), (10, 100.0, 0.8), (10, 30.0, 0.9))


def pot_sinkhorn(problem: Problem) -> list[Method]:
    """Run POT's kernel-domain Sinkhorn in float32 and float64, so that the quickest that passes can be chosen."""
    import ot

    def solve(cost: Array, a: Array, b: Array, tolerance: float) -> tuple[Array, None]:
        cost -= cost.min()  # Leaves the plan as it is, and keeps float32 from underflowing for longer.
        return ot.sinkhorn(a, b, cost, problem.kl_epsilon, stopThr=tolerance, numItermax=5000), None

    tolerances = ladder(TOLERANCE / len(problem.y) ** 0.5)  # POT stops on an L2 error.
    return [
        Method(f"sinkhorn, {name}, stopThr={{:.1e}}", _dense(problem, solve, dtype, gpu=True), tolerances)
        for name, dtype in (("float32", torch.float32), ("float64", torch.float64))
    ]


def pot_smooth(problem: Problem) -> list[Method]:
    """Run POT's L-BFGS on the dual of the quadratic problem. Its semi-dual solver is slower."""
    import ot

    def solve(cost: Array, a: Array, b: Array, tolerance: float) -> tuple[Array, None]:
        weight = problem.quadratic_weight
        return ot.smooth.smooth_ot_dual(a, b, cost, weight, stopThr=tolerance, numItermax=2000), None

    return [Method("smooth_ot_dual, stopThr={:.1e}", _dense(problem, solve), ladder(1e-9, 1e4))]


def pot_exact(problem: Problem) -> list[Method]:
    """Run POT's network simplex, which solves the problem without regularisation."""
    import ot

    def solve(cost: Array, a: Array, b: Array, _: float) -> tuple[Array, None]:
        return ot.emd(a, b, cost, numItermax=10**8), None

    return [Method("emd, ε = 0", _dense(problem, solve), [0.0], 0.0)]


def regot_quadratic(problem: Problem) -> list[Method]:
    """Run RegOT's semi-smooth Newton method, the quickest of its quadratic solvers at small ε."""
    import regot

    weight = problem.quadratic_weight

    def solve(cost: Array, a: Array, b: Array, tolerance: float) -> tuple[Array, float]:
        result = regot.qrot_grssn(cost.T, b, a, weight, tol=tolerance, max_iter=200, shift=0.01)
        return result.plan.T, result.run_times[-1] / 1000

    tolerances = ladder(3 * weight * TOLERANCE / len(problem.y) ** 0.5)
    return [Method("qrot_grssn, shift=0.01, tol={:.1e}", _dense(problem, solve), tolerances)]


def regot_entropic(problem: Problem) -> list[Method]:
    import regot

    def solve(cost: Array, a: Array, b: Array, tolerance: float) -> tuple[Array, None]:
        result = regot.sinkhorn_splr(cost.T, b, a, problem.kl_epsilon, tol=tolerance, max_iter=1000)
        return result.plan.T, None

    tolerances = ladder(TOLERANCE / 3 / len(problem.y) ** 0.5)
    return [Method("sinkhorn_splr, tol={:.1e}", _dense(problem, solve), tolerances)]


def ott_sinkhorn(problem: Problem) -> list[Method]:
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Leave GPU memory for PyTorch.
    return [_ott_method(problem, *variant) for variant in OTT_VARIANTS]


def geomloss(problem: Problem, *, blur: float, scaling: float = 0.5, large: bool = False) -> list[Method]:
    """Run GeomLoss, which solves kl at ε = blur². It has no stopping rule, so `1 - scaling` serves as a tolerance."""
    from geomloss import SamplesLoss

    if large:
        import pykeops  # noqa: F401  # Without it GeomLoss fails later, and not with an ImportError.
    backend, check = ("multiscale", sampled_error) if large else ("tensorized", potential_error)

    def run(x: torch.Tensor, y: torch.Tensor, step: float) -> Answer:
        x = x.detach().requires_grad_()
        loss = SamplesLoss(blur=blur, scaling=1 - step, debias=False, potentials=True, backend=backend)
        f, g = loss(x, y)
        (f.mean() + g.mean()).backward()  # The value that it returns without `potentials`.
        potentials = x, y, f.view(x.shape[:-1]), g.view(y.shape[:-1])
        return Answer(
            partial(check, *potentials, "kl", blur**2),
            cost=None if large else partial(_entropic_cost, *potentials, blur**2),
        )

    run(problem.x[..., :3000, :], problem.y[..., :3000, :], 0.5)  # Compiles KeOps' kernels.
    settings = f"{backend}, kl, blur={blur:.3g}, scaling={scaling}"
    return [Method(settings, partial(run, problem.x, problem.y), [0.5, 0.2, 0.05, 0.02, 0.005], 1 - scaling)]


def _entropic_cost(x: torch.Tensor, y: torch.Tensor, f: torch.Tensor, g: torch.Tensor, epsilon: float) -> float:
    """Return <C, π> for the plan that kl's potentials define."""
    x, y, f, g = (tensor.detach().double() for tensor in (x, y, f, g))
    cost = torch.cdist(x, y).square() / 2
    return (((f[..., None] + g[..., None, :] - cost) / epsilon).exp() * cost).mean().item()


def _dense(
    problem: Problem, solve: DenseSolver, dtype: torch.dtype = torch.float64, *, gpu: bool = False
) -> Callable[[float], Answer]:
    """Wrap a solver of cost matrices in the least work that leads from points to loss and gradient."""

    def convert(tensor: torch.Tensor) -> Array:
        return tensor.to(problem.x.device, dtype) if gpu and problem.x.is_cuda else tensor.to("cpu", dtype).numpy()

    a, b = (convert(torch.ones(len(z), dtype=dtype) / len(z)) for z in (problem.x, problem.y))

    def run(tolerance: float) -> Answer:
        x, y = convert(problem.x), convert(problem.y)
        cost = -x @ y.T
        cost += (x * x).sum(1)[:, None] / 2
        cost += (y * y).sum(1) / 2
        with warnings.catch_warnings():  # Trials that fail are part of the search.
            warnings.simplefilter("ignore")
            plan, own_seconds = solve(cost, a, b, tolerance)
            _loss_and_gradient(x, y, a, b, plan)
        dense = partial(torch.asarray, plan, copy=True)
        return Answer(lambda: plan_error(dense()), own_seconds, lambda: plan_cost(problem, dense()))

    return run


def _loss_and_gradient(x: Array, y: Array, a: Array, b: Array, plan: Array) -> tuple[Array, Array]:
    """Compute <C, π> and its gradient in x, from a single pass over a plan whose marginals are a and b."""
    plan_y = plan @ y
    return (a @ (x * x).sum(1) + b @ (y * y).sum(1)) / 2 - (x * plan_y).sum(), a[:, None] * x - plan_y


def _ott_method(problem: Problem, memory: int, start: float, decay: float) -> Method:
    """Compile OTT-JAX's Sinkhorn with one of OTT_VARIANTS, and return it as a method."""
    import jax
    from ott.geometry import epsilon_scheduler, pointcloud
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear import acceleration, sinkhorn

    epsilon, n, m = problem.kl_epsilon, len(problem.x), len(problem.y)
    device = jax.devices(None if problem.x.is_cuda else "cpu")[0]
    x, y = (jax.device_put(z.cpu().numpy(), device) for z in (problem.x, problem.y))
    accelerations: Any = acceleration  # Mypy cannot see the fields of OTT's dataclasses.
    speedup: dict[str, Any]
    if memory:
        label = f"Anderson memory {memory}" + (f", ε from {start:g}× by {decay}" if start > 1 else "")
        speedup = {"anderson": accelerations.AndersonAcceleration(memory, ridge_identity=1e-4)}
    else:
        label = "kernel mode, momentum 1.5"
        speedup = {"lse_mode": False, "momentum": accelerations.Momentum(value=1.5)}

    @jax.jit
    def solve(x: Array, y: Array, threshold: float) -> tuple[Array, ...]:
        schedule = epsilon_scheduler.Epsilon(2 * epsilon, init=start, decay=decay)  # Its cost is twice ours.
        solver = sinkhorn.Sinkhorn(threshold=threshold, inner_iterations=5, max_iterations=500, **speedup)
        transport = LinearProblem(pointcloud.PointCloud(x, y, epsilon=schedule))
        out = solver(transport)
        return out.f, out.g, *_loss_and_gradient(x, y, transport.a, transport.b, out.matrix)

    def run(threshold: float) -> Answer:
        f, g, *_ = jax.block_until_ready(solve(x, y, threshold))

        def ours(potential: Array, size: int) -> torch.Tensor:  # OTT folds the weights into its potentials.
            return problem.x.new_tensor(np.asarray(potential), dtype=torch.float64) / 2 + epsilon * np.log(size)

        def potentials() -> tuple[torch.Tensor, torch.Tensor, torch.Tensor, torch.Tensor]:
            return problem.x, problem.y, ours(f, n), ours(g, m)

        return Answer(
            lambda: potential_error(*potentials(), "kl", epsilon), cost=lambda: _entropic_cost(*potentials(), epsilon)
        )

    run(10.0)
    return Method(f"jit, {label}, threshold={{:.1e}}", run, ladder(TOLERANCE))
