"""Check and convert the arguments that the plots share: clouds, a plan and axes."""

from typing import Any, Protocol

import numpy as np
import torch
from matplotlib import pyplot as plt
from matplotlib.axes import Axes


class HasPlan(Protocol):
    @property
    def plan(self) -> torch.Tensor: ...


def checked_cloud(name: str, points: torch.Tensor | np.ndarray) -> np.ndarray:
    array = points.detach().cpu().double().numpy() if isinstance(points, torch.Tensor) else np.asarray(points)
    if array.ndim != 2 or array.shape[1] not in (2, 3):
        raise ValueError(
            f"{name} must have shape (n, 2) or (n, 3), got {array.shape}. "
            "Pick one item of a batch, and two or three coordinates."
        )
    return array


def checked_plan(plan: torch.Tensor | HasPlan) -> torch.Tensor:
    """Return the plan, or that of a `Solution`, as a coalesced sparse COO matrix on the CPU."""
    matrix = getattr(plan, "plan", plan)
    if not isinstance(matrix, torch.Tensor):
        raise TypeError(f"plan must be a torch tensor or a Solution, got {type(matrix).__name__}.")
    if matrix.ndim != 2 or matrix.numel() == 0:
        raise ValueError(
            f"plan must have shape (n, m), got {tuple(matrix.shape)}. Of a batch, pass solution.plan[item]."
        )
    matrix = matrix.detach().cpu().to_sparse_coo().coalesce()
    if not (matrix.values().isfinite() & (matrix.values() >= 0)).all():
        raise ValueError("plan has negative, NaN or infinite entries. Check the inputs that it was solved for.")
    return matrix


def checked_axes(ax: Axes | None, d: int) -> Any:
    """Return `ax` if it suits a d-dimensional picture, or new axes if it is None."""
    if ax is None:
        return plt.figure(layout="constrained").add_subplot(projection="3d" if d == 3 else None)
    if (ax.name == "3d") != (d == 3):
        raise ValueError(f"ax does not suit a {d}-D picture. Use projection='3d' for 3-D clouds, and only then.")
    return ax
