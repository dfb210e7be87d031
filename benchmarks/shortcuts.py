"""Run what people use in place of regularised transport: Chamfer's loss, assignments, and multiscale methods."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .check import TOLERANCE, plan_error
from .problems import Problem
from .tuning import Answer, Method, ladder
from .yardsticks import assignment_plan, plan_cost


def chamfer(problem: Problem) -> list[Method]:
    """Compute Chamfer's loss from all distances. It is not transport, but is used where transport is too slow."""

    def run(_: float) -> Answer:
        distances = torch.cdist(problem.x.detach().requires_grad_(), problem.y)
        (distances.min(-1).values.square().mean() + distances.min(-2).values.square().mean()).backward()
        return Answer(None)

    return [Method("torch.cdist", run, tolerance=0.0)]


def tree_chamfer(problem: Problem) -> list[Method]:
    """Compute Chamfer's loss with a k-d tree for each cloud."""
    from pykdtree.kdtree import KDTree

    def nearest(points: Tensor, among: Tensor) -> Tensor:
        pairs = zip(points.numpy(force=True), among.numpy(force=True), strict=True)
        places = np.stack([KDTree(others).query(own)[1] for own, others in pairs]).astype(np.int64)
        return among.take_along_dim(torch.from_numpy(places).to(among.device)[..., None], 1)

    def run(_: float) -> Answer:
        x, y = (side.detach().reshape(-1, *side.shape[-2:]) for side in (problem.x, problem.y))
        x.requires_grad_()
        ((x - nearest(x, y)).square().sum(2).mean() + (y - nearest(y, x)).square().sum(2).mean()).backward()
        return Answer(None)

    return [Method("pykdtree, both ways", run, tolerance=0.0)]


def row_maxima(problem: Problem) -> list[Method]:
    """Take the row maxima of x yᵀ, which is the least work for any method that looks at every pair."""

    def run(_: float) -> Answer:
        for rows in problem.x.split(256):
            (rows @ problem.y.T).amax(1)
        return Answer(None)

    return [Method("float32 product and row maxima", run, tolerance=0.0)]


def scipy_assignment(problem: Problem) -> list[Method]:
    from scipy.optimize import linear_sum_assignment

    return [_assigning(problem, "linear_sum_assignment", lambda: linear_sum_assignment(_costs(problem))[1])]


def lap_assignment(problem: Problem) -> list[Method]:
    from lap import lapjv

    return [_assigning(problem, "lapjv", lambda: lapjv(_costs(problem))[1])]


def pot_assignment(problem: Problem) -> list[Method]:
    import ot

    return [_assigning(problem, "emd", lambda: ot.emd([], [], _costs(problem), numItermax=10**8).argmax(1))]


def pot_bsp(problem: Problem) -> list[Method]:
    """Run POT's BSP matching, which has exact marginals but no bound on the cost."""
    from ot.bsp import compute_bspot_bijection

    x, y = (side.double().cpu().numpy() for side in (problem.x, problem.y))
    return [_assigning(problem, "compute_bspot_bijection, n_plans=64", lambda: compute_bspot_bijection(x, y)[1])]


def multiscale_sinkhorn(problem: Problem) -> list[Method]:
    """Run Schmitzer's sparse Sinkhorn. It builds from source with CMake and Eigen, so `make bench` leaves it out."""
    import MultiScaleOT

    x, y = (side.double().cpu().numpy() for side in (problem.x, problem.y))
    depth, uniform = round(math.log(len(x), 4)) - 1, np.full(len(x), 1 / len(x))

    def run(tolerance: float) -> Answer:
        trees = [
            MultiScaleOT.TMultiScaleSetup(side, uniform, depth, childMode=MultiScaleOT.childModeTree) for side in (x, y)
        ]
        schedule = MultiScaleOT.TEpsScalingHandler()
        schedule.setupGeometricMultiLayerB(depth + 1, 2 * problem.kl_epsilon, 4.0, 2, 0)  # Its cost is twice ours.
        cost = MultiScaleOT.THierarchicalCostFunctionProvider_SquaredEuclidean(*trees)
        solver = MultiScaleOT.TSinkhornSolverStandard(schedule, 1, depth, tolerance, *trees, cost)
        solver.initialize()
        solver.solve()
        mass, rows, columns = map(torch.from_numpy, solver.getKernelPosDataTuple())
        plan = torch.sparse_coo_tensor(torch.stack([rows, columns]), mass, (len(x), len(y)), check_invariants=False)
        return Answer(lambda: plan_error(plan), cost=lambda: plan_cost(problem, plan))

    return [Method("TSinkhornSolverStandard, errorGoal={:.1e}", run, ladder(TOLERANCE), TOLERANCE)]


def _costs(problem: Problem) -> np.ndarray:
    return problem.cost_of(torch.cdist(problem.x, problem.y)).cpu().numpy()


def _assigning(problem: Problem, label: str, assign: Callable[[], np.ndarray]) -> Method:
    """Wrap a function that returns each row's column as a method that also computes the loss and gradient."""

    def run(_: float) -> Answer:
        columns, x = torch.as_tensor(assign(), device=problem.x.device).long(), problem.x.detach().requires_grad_()
        problem.cost_of((x - problem.y[columns]).norm(dim=1)).mean().backward()
        return Answer(
            lambda: plan_error(assignment_plan(columns)), cost=lambda: plan_cost(problem, assignment_plan(columns))
        )

    return Method(label, run, tolerance=0.0)
