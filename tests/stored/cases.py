"""The objects in the archives, and the values recorded for them. Archives name the two classes, so those stay here."""

import torch

from fdiv_ot import ConvergenceWarning, Divergence, FDivMatching, FDivSinkhornLoss, Tsallis, solve, solve_cost
from fdiv_ot import sinkhorn_iterates as iterates
from tests.support import clouds, half_squared, weights

FIELDS = "cost", "objective", "f", "g", "epsilon", "marginal_error", "duality_gap", "iterations", "converged"
FIT = (
    "fit",
    "--config=configs/fit.yaml",
    "--model.points=20",
    "--model.steps_per_epoch=2",
    "--model.loss.backend=torch",
    "--model.loss.tol=1e-8",
    "--trainer.enable_checkpointing=false",  # the callback would store its absolute folder
    "--trainer.enable_progress_bar=false",
)


class Cubic(Divergence):
    def generator(self, p):
        return (p**3 - 3 * p + 2) / 3

    def exponent(self, p):
        return p**2 - 1

    def density(self, t):
        return (1 + t).clamp_min(0).sqrt()

    def slope(self, t, p):
        return 0.5 / p


class Stretched(torch.nn.Module):
    """A cost with parameters, which takes float32 only."""

    def __init__(self):
        super().__init__()
        self.stretch = torch.nn.Linear(2, 2, bias=False)

    def forward(self, x, y):
        return half_squared(self.stretch(x), self.stretch(y))


def modules():
    tight = {"backend": "torch", "tol": 1e-8}
    return {
        "default": FDivSinkhornLoss(),
        "warm": FDivSinkhornLoss("kl", 0.1, debias=True, value="objective", warm_start=True, reduction="sum", **tight),
        "soft": FDivSinkhornLoss("hellinger2", 0.05, cost="cityblock", unbalanced=(1.0, 2.0), **tight),
        "implicit": FDivSinkhornLoss("js", 0.1, gradient="implicit", check_finite=False, reduction="none", **tight),
        "sinkhorn": FDivSinkhornLoss("chi2", 0.5, method="sinkhorn", max_iter=500, **tight),
        "module_cost": FDivSinkhornLoss("chi2", 0.05, cost=Stretched(), **tight),
        "tsallis": FDivSinkhornLoss(Tsallis(1.5), 0.1, tol=1e-8),
        "matching": FDivMatching("triangular", 0.5, **tight),
        "dustbin": FDivMatching("chi2", 0.1, dustbin=0.3, **tight),
    }


def used(module, x, y):
    """The output of a module, and the gradient in x of its sum of squares."""
    x = x.clone().requires_grad_()
    output = module(x @ y.mT) if isinstance(module, FDivMatching) else module(x, y)
    return output.detach(), torch.autograd.grad(output.square().sum(), x)[0]


def problems():
    """By name: the points or the matrix, and the other arguments. More than 32 points are reordered."""
    torch_ = {"backend": "torch"}
    masks = {"x_mask": torch.rand(2, 36) < 0.8, "y_mask": torch.rand(2, 34) < 0.8}
    masked = {"a": weights(2, 36) * (torch.rand(2, 36) < 0.9), "b": 3 * weights(34) * (torch.rand(34) < 0.9), **masks}
    spoiled = clouds(6, 5, batch=(3,))
    spoiled[0][1, 2] = torch.nan
    forbidding, huge = torch.rand(2, 1, 7, 6), torch.rand(7, 6)
    forbidding[..., 0, 1], huge[0, 1] = torch.inf, 1e30
    soft = {"a": 2 * weights(7), "b": weights(6), "unbalanced": (0.5, 2.0)}

    def tracked(tensors):
        return [tensor.requires_grad_() for tensor in tensors]

    return {
        "numba": (clouds(40, 35, dtype=torch.float32), {}),
        "masked": (clouds(36, 34, batch=(2,)), masked),
        "tracked": (tracked(clouds(9, 8)), {}),
        "implicit": (tracked(clouds(34, 8)), {"gradient": "implicit"}),
        "matrix": ([forbidding], {"x_mask": torch.arange(7) < 6}),
        "huge": ([huge], {"divergence": "reverse_kl", "epsilon": 1.0, "tol": 0.1, **torch_}),
        "euclidean": (clouds(7, 34), {"cost": "euclidean", "divergence": "kl", **torch_}),
        "cityblock": (clouds(7, 6), {"cost": "cityblock", "divergence": "jeffreys", "method": "sinkhorn", **torch_}),
        "cosine": (clouds(7, 6, d=8), {"cost": "cosine", "divergence": "triangular", **torch_}),
        "sqeuclidean": (clouds(7, 6), {"cost": "sqeuclidean", "divergence": "js", **torch_}),
        "unbalanced": (clouds(7, 6), {"divergence": "hellinger", **soft, **torch_}),
        "pole": (clouds(34, 6), {"divergence": "reverse_chi2", "epsilon": 1e-3, **torch_}),
        "spoiled": (spoiled, {"check_finite": False, **torch_}),
        "custom": (clouds(7, 6), {"divergence": Cubic()}),
        "module_cost": (clouds(7, 6, dtype=torch.float32), {"cost": Stretched(), "a": weights(7), **torch_}),
        "triton": (tracked(clouds(7, 6)), {"backend": "triton", "gradient": "implicit"}),
    }


def solved(tensors, options, **more):
    return (solve if len(tensors) == 2 else solve_cost)(*tensors, **options | more)


def observed(solution, tensors, options):
    """Every member of a solution to that problem, by name."""
    found = {name: getattr(solution, name) for name in FIELDS}
    found["plan"], found["pattern"] = solution.plan.to_dense(), solution.plan.detach().indices()
    found["apply"] = solution.apply(torch.linspace(1, 2, solution.g.shape[-1]))
    found["transposed"] = solution.apply(torch.linspace(1, 2, solution.f.shape[-1]), transpose=True)
    found["pairs"], found["confidence"] = solution.matches()
    if len(tensors) == 2:
        found["map"] = solution.barycentric_map()
        found["new"] = solution.barycentric_map(tensors[0].detach()[..., :3, :] + 0.05)
    if options.get("check_finite", True):
        found["sample"] = solution.sample(8, torch.Generator().manual_seed(0))
    if "unbalanced" not in options and not any((tensor >= 1e30).any() for tensor in tensors):
        found["rounded"] = solution.rounded().to_dense()
    return {name: value.detach() for name, value in found.items()}


def others():
    """The remaining kinds of object that the package hands out."""
    cost = torch.rand(4, 3)
    return {
        "matches": solve_cost(cost, backend="torch").matches(),
        "potentials": next(iterates(cost, epsilon=0.1, backend="torch")),
        "warning": ConvergenceWarning("short of tol"),
    }
