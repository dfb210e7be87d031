"""Draw two clouds, joined by the entries of their plan."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from fdiv_ot.plot.arguments import HasPlan, checked_axes, checked_cloud, checked_plan
from fdiv_ot.plot.framing import bulk, check_up, telling_view

MAX_MARKERS = 20_000  # Per cloud. More would only cover each other.
MARGIN = 0.05  # Around the bulk, as a share of its longest side.
THINNEST = 0.5  # The shortest side of 3-D axes, likewise. It leaves room for the ticks.


def clouds(
    x: torch.Tensor | np.ndarray,
    y: torch.Tensor | np.ndarray,
    plan: torch.Tensor | HasPlan | None = None,
    *,
    ax: Axes | None = None,
    max_segments: int = 2000,
    up: str | None = None,
) -> Axes:
    """Draw two 2-D or 3-D clouds, and the heaviest entries of their plan as segments.

    If a few outliers would shrink the rest to a speck, the frame leaves them out and the legend counts them.

    Args:
        x: The source, `(n, d)`.
        y: The target, `(m, d)`.
        plan: A sparse COO tensor `(n, m)`, or a `Solution`. Heavier entries are drawn darker.
        ax: Where to draw, by default a new figure. 3-D clouds need `projection="3d"`.
        max_segments: The most entries to draw.
        up: The axis of 3-D clouds that points up: "x", "y" or "z", or "-y" and so on for its opposite. They are seen
            from the side that shows most of them. By default up is z, or y if that shows clearly more, and a given
            `ax` keeps its view.

    Returns:
        The axes drawn on.
    """
    source, target = checked_cloud("x", x), checked_cloud("y", y)
    d = source.shape[1]
    if target.shape[1] != d:
        raise ValueError(f"x is {d}-D but y is {target.shape[1]}-D. Pass clouds of the same dimension.")
    if not isinstance(max_segments, int) or max_segments < 1:
        raise ValueError(f"max_segments must be a positive integer, got {max_segments!r}.")
    check_up(up)
    matrix = None if plan is None else checked_plan(plan)
    if matrix is not None and matrix.shape != (len(source), len(target)):
        raise ValueError(
            f"plan has shape {tuple(matrix.shape)}, but x and y have {len(source)} and {len(target)} points. "
            "Pass the clouds that it was solved for, in the same order."
        )

    axes = checked_axes(ax, d)
    markers = [_scatter(axes, source, "x", "tab:blue"), _scatter(axes, target, "y", "tab:orange")]
    if matrix is not None:
        _segments(axes, source, target, matrix, max_segments)
    if d == 3 and (ax is None or up is not None):
        axes.view_init(*telling_view([source, target], up))
        axes.set_proj_type("ortho")  # in perspective, an outlier behind the camera would land in the picture
    left_out = _frame(axes, source, target)
    if d == 3:
        _thicken(axes)
        axes.set(xlabel=axes.get_xlabel() or "x", ylabel=axes.get_ylabel() or "y", zlabel=axes.get_zlabel() or "z")
    axes.set_aspect("equal", adjustable="box")
    axes.locator_params(nbins=5 if d == 2 else 3)
    legend = axes.legend(handles=markers, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, handletextpad=0)
    if left_out:
        legend.set_title(f"{left_out:,} out of frame")
    for handle in legend.legend_handles:
        handle.set_sizes([20])
    return axes


def _frame(axes: Any, x: np.ndarray, y: np.ndarray) -> int:
    """Narrow the axes to the bulk of each cloud, and return how many points that leaves out."""
    points, kept = np.concatenate([x, y]), np.concatenate([bulk(x), bulk(y)])
    if len(kept) in (0, len(points)):
        return 0
    margin = MARGIN * np.ptp(kept, axis=0).max() or 1.0
    low, high = kept.min(0) - margin, kept.max(0) + margin
    for name, lowest, highest in zip(("xlim", "ylim", "zlim"), low, high, strict=False):
        axes.set(**{name: (lowest, highest)})
    return int(((points < low) | (points > high)).any(1).sum())


def _thicken(axes: Any) -> None:
    """Widen the limits of 3-D axes so that no side is shorter than THINNEST times the longest."""
    limits = np.reshape(axes.get_w_lims(), (3, 2))
    sides = np.ptp(limits, axis=1, keepdims=True)
    x, y, z = limits.mean(1, keepdims=True) + np.maximum(sides, THINNEST * sides.max()) * [-0.5, 0.5]
    axes.set(xlim=x, ylim=y, zlim=z)


def _scatter(axes: Any, points: np.ndarray, label: str, colour: str) -> PathCollection:
    if len(points) > MAX_MARKERS:
        points = np.random.default_rng(0).choice(points, MAX_MARKERS, replace=False)
    area = np.clip(4000 / max(len(points), 1), 0.5, 25)  # The cloud's total ink stays about the same.
    return axes.scatter(*points.T, s=area, color=colour, linewidths=0, label=label, zorder=2)


def _segments(axes: Any, x: np.ndarray, y: np.ndarray, plan: torch.Tensor, limit: int) -> None:
    """Draw the plan's `limit` heaviest entries as segments whose opacity grows with their mass."""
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
    """Return the positions of the `limit` heaviest non-zeros. Ties are broken at random, to cover the whole cloud."""
    if mass.count_nonzero() <= limit:
        return mass.nonzero()[:, 0]
    threshold = mass.topk(limit).values[-1]
    above, tied = (mass > threshold).nonzero()[:, 0], (mass == threshold).nonzero()[:, 0]
    drawn = np.random.default_rng(0).choice(len(tied), limit - len(above), replace=False)
    return torch.cat([above, tied[torch.from_numpy(drawn)]])
