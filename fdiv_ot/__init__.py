"""Optimal transport regularised by any f-divergence, as a PyTorch loss."""

from .api import fdiv_sinkhorn_loss, solve, solve_cost
from .barycenters import barycenter, histogram_barycenter
from .core.errors import ConvergenceWarning
from .divergences import Divergence, Tsallis
from .dual import dual_objective
from .gromov import GromovSolution, solve_gromov, solve_gromov_cost
from .nn.gromov import FDivGromovLoss
from .nn.loss import FDivSinkhornLoss
from .nn.matching import FDivMatching
from .paper import c_transform, sinkhorn_iterates
from .precompiling import precompile
from .solution import Solution
from .stored import paths as _paths

__all__ = [
    "ConvergenceWarning",
    "Divergence",
    "FDivGromovLoss",
    "FDivMatching",
    "FDivSinkhornLoss",
    "GromovSolution",
    "Solution",
    "Tsallis",
    "barycenter",
    "c_transform",
    "dual_objective",
    "fdiv_sinkhorn_loss",
    "histogram_barycenter",
    "precompile",
    "sinkhorn_iterates",
    "solve",
    "solve_cost",
    "solve_gromov",
    "solve_gromov_cost",
]

_paths.keep_importable()
