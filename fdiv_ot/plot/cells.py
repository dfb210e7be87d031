"""Draw a plan as a grid of shaded cells."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.ticker import MaxNLocator

from fdiv_ot.plot.arguments import HasPlan, checked_axes, checked_plan

MAX_CELLS = 256  # Along each side of a sparsity picture, so that a cell is at least a pixel wide.
CHUNK = 1 << 20  # Plan entries binned at a time, which bounds the extra memory.
DECADES = 6  # The orders of magnitude of mass that the colours tell apart.
# The lightest shade stays visible against the white of an empty cell.
SHADES = LinearSegmentedColormap.from_list("mass", ["#b3cfe8", "#3b7dbd", "#061c40"])


def sparsity(plan: torch.Tensor | HasPlan, *, ax: Axes | None = None) -> Axes:
    """Draw where a plan has mass, on a logarithmic scale. Cells without any are white.

    Beyond 256 rows or columns, a cell shows the heaviest entry of a block.

    Args:
        plan: A sparse COO tensor `(n, m)`, or a `Solution`.
        ax: Where to draw, by default a new figure.

    Returns:
        The axes drawn on.
    """
    matrix = checked_plan(plan)
    n, m = matrix.shape
    cells, count = _block_maxima(matrix), int(matrix.values().count_nonzero())
    heaviest = cells.max() or 1.0
    lightest = np.clip(cells.min(where=cells > 0, initial=heaviest), heaviest / 10**DECADES, heaviest / 10)

    axes = checked_axes(ax, 2)
    image = axes.imshow(
        np.ma.masked_equal(cells, 0),
        cmap=SHADES,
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


def _block_maxima(plan: torch.Tensor) -> np.ndarray:
    """Reduce the plan to a grid of at most MAX_CELLS a side, keeping the heaviest entry of each block."""
    n, m = plan.shape
    height, width = min(n, MAX_CELLS), min(m, MAX_CELLS)
    cells = torch.zeros(height * width, dtype=torch.float64)
    for (rows, columns), mass in zip(plan.indices().split(CHUNK, 1), plan.values().split(CHUNK), strict=True):
        cells.scatter_reduce_(0, rows * height // n * width + columns * width // m, mass.double(), "amax")
    return cells.reshape(height, width).numpy()
