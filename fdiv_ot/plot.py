"""Pictures of clouds and transport plans, drawn with Matplotlib."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import torch

try:
    from matplotlib import pyplot as plt
    from matplotlib.collections import LineCollection, PathCollection
    from matplotlib.colors import LinearSegmentedColormap, LogNorm
    from matplotlib.ticker import MaxNLocator
    from mpl_toolkits.mplot3d.art3d import Line3DCollection
except ImportError as error:
    raise ImportError('fdiv_ot.plot needs Matplotlib. Run: pip install ".[plot]"') from error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["clouds", "sparsity"]

_MAX_MARKERS = 20_000  # Per cloud. More would only cover each other.
_MAX_CELLS = 256  # Along each side of a sparsity picture, so that a cell is at least a pixel wide.
_CHUNK = 1 << 20  # Plan entries binned at a time, which bounds the extra memory.
_DECADES = 6  # Of mass that the colours tell apart.
# The lightest shade stays visible against the white of an empty cell.
_SHADES = LinearSegmentedColormap.from_list("mass", ["#b3cfe8", "#3b7dbd", "#061c40"])


class _HasPlan(Protocol):
    @property
    def plan(self) -> torch.Tensor: ...


def clouds(
    x: torch.Tensor | np.ndarray,
    y: torch.Tensor | np.ndarray,
    plan: torch.Tensor | _HasPlan | None = None,
    *,
    ax: Axes | None = None,
    max_segments: int = 2000,
) -> Axes:
    """Draw two 2-D or 3-D clouds, and the heaviest entries of their plan as segments.

    Args:
        x: The source, `(n, d)`.
        y: The target, `(m, d)`.
        plan: A sparse COO tensor `(n, m)`, or a `Solution`. Heavier entries are drawn darker.
        ax: Where to draw, by default a new figure. 3-D clouds need `projection="3d"`.
        max_segments: The most entries to draw.

    Returns:
        The axes drawn on.
    """
    source, target = _cloud("x", x), _cloud("y", y)
    d = source.shape[1]
    if target.shape[1] != d:
        raise ValueError(f"x is {d}-D but y is {target.shape[1]}-D. Pass clouds of the same dimension.")
    if not isinstance(max_segments, int) or max_segments < 1:
        raise ValueError(f"max_segments must be a positive integer, got {max_segments!r}.")
    matrix = None if plan is None else _matrix(plan)
    if matrix is not None and matrix.shape != (len(source), len(target)):
        raise ValueError(
            f"plan has shape {tuple(matrix.shape)}, but x and y have {len(source)} and {len(target)} points. "
            "Pass the clouds that it was solved for, in the same order."
        )

    axes = _axes(ax, d)
    markers = [_scatter(axes, source, "x", "tab:blue"), _scatter(axes, target, "y", "tab:orange")]
    if matrix is not None:
        _segments(axes, source, target, matrix, max_segments)
    axes.set_aspect("equal", adjustable="datalim" if d == 3 else "box")
    axes.locator_params(nbins=5)
    legend = axes.legend(handles=markers, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, handletextpad=0)
    for handle in legend.legend_handles:
        handle.set_sizes([20])
    return axes


def sparsity(plan: torch.Tensor | _HasPlan, *, ax: Axes | None = None) -> Axes:
    """Draw where a plan has mass, on a logarithmic scale. Cells without any are white.

    Beyond 256 rows or columns, a cell shows the heaviest entry of a block.

    Args:
        plan: A sparse COO tensor `(n, m)`, or a `Solution`.
        ax: Where to draw, by default a new figure.

    Returns:
        The axes drawn on.
    """
    matrix = _matrix(plan)
    n, m = matrix.shape
    cells, count = _block_maxima(matrix), int(matrix.values().count_nonzero())
    heaviest = cells.max() or 1.0
    lightest = np.clip(cells.min(where=cells > 0, initial=heaviest), heaviest / 10**_DECADES, heaviest / 10)

    axes = _axes(ax, 2)
    image = axes.imshow(
        np.ma.masked_equal(cells, 0),
        cmap=_SHADES,
        norm=LogNorm(lightest, heaviest),
        extent=(-0.5, m - 0.5, n - 0.5, -0.5),
        aspect="auto",
        interpolation="nearest",
    )
    axes.figure.colorbar(image, ax=axes, label="mass")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True))
    title = f"{count:,} non-zeros ({100 * count / (n * m):.3g}%), {count / n:,.1f} a row"
    axes.set(xlabel="point of y", ylabel="point of x", title=title)
    return axes


def _cloud(name: str, points: torch.Tensor | np.ndarray) -> np.ndarray:
    array = points.detach().cpu().double().numpy() if isinstance(points, torch.Tensor) else np.asarray(points)
    if array.ndim != 2 or array.shape[1] not in (2, 3):
        raise ValueError(
            f"{name} must have shape (n, 2) or (n, 3), got {array.shape}. "
            "Pick one item of a batch, and two or three coordinates."
        )
    return array


def _matrix(plan: torch.Tensor | _HasPlan) -> torch.Tensor:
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


def _axes(ax: Axes | None, d: int) -> Any:
    if ax is None:
        return plt.figure(layout="constrained").add_subplot(projection="3d" if d == 3 else None)
    if (ax.name == "3d") != (d == 3):
        raise ValueError(f"ax does not suit a {d}-D picture. Use projection='3d' for 3-D clouds, and only then.")
    return ax


def _scatter(axes: Any, points: np.ndarray, label: str, colour: str) -> PathCollection:
    if len(points) > _MAX_MARKERS:
        points = np.random.default_rng(0).choice(points, _MAX_MARKERS, replace=False)
    area = np.clip(4000 / max(len(points), 1), 0.5, 25)  # The cloud's total ink stays about the same.
    return axes.scatter(*points.T, s=area, color=colour, linewidths=0, label=label, zorder=2)


def _segments(axes: Any, x: np.ndarray, y: np.ndarray, plan: torch.Tensor, limit: int) -> None:
    kept = _heaviest(plan.values(), limit)
    if len(kept) == 0:
        return
    rows, columns = plan.indices()[:, kept].numpy()
    mass = plan.values()[kept].double().numpy()
    ends = np.stack([x[rows], y[columns]], axis=1)  # (segments, 2, d)
    colours = np.full((len(kept), 4), 0.2)
    colours[:, 3] = np.clip(6 / np.sqrt(len(kept)), 0.05, 0.9) * mass / mass.max()  # Fainter when crowded.
    if x.shape[1] == 3:
        axes.add_collection(Line3DCollection(ends, colors=colours, linewidths=0.6), autolim=False)
    else:
        axes.add_collection(LineCollection(list(ends), colors=colours, linewidths=0.6, zorder=1), autolim=False)


def _heaviest(mass: torch.Tensor, limit: int) -> torch.Tensor:
    """Positions of the heaviest non-zeros. Ties are drawn at random, or one end of a cloud would get all."""
    if mass.count_nonzero() <= limit:
        return mass.nonzero()[:, 0]
    threshold = mass.topk(limit).values[-1]
    above, tied = (mass > threshold).nonzero()[:, 0], (mass == threshold).nonzero()[:, 0]
    drawn = np.random.default_rng(0).choice(len(tied), limit - len(above), replace=False)
    return torch.cat([above, tied[torch.from_numpy(drawn)]])


def _block_maxima(plan: torch.Tensor) -> np.ndarray:
    n, m = plan.shape
    height, width = min(n, _MAX_CELLS), min(m, _MAX_CELLS)
    cells = torch.zeros(height * width, dtype=torch.float64)
    for (rows, columns), mass in zip(plan.indices().split(_CHUNK, 1), plan.values().split(_CHUNK), strict=True):
        cells.scatter_reduce_(0, rows * height // n * width + columns * width // m, mass.double(), "amax")
    return cells.reshape(height, width).numpy()
