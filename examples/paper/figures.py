"""Draw the figures of the three experiments."""

from collections import defaultdict
from collections.abc import Callable
from operator import itemgetter
from statistics import fmean

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from fdiv_ot.divergences import BUILT_IN

from .table import Row

COLOURS = {name: f"C{index}" for index, name in enumerate(BUILT_IN)}
# The paper discards plans with a larger marginal error. Here they are left out of the cost alone.
USABLE_ERROR = 0.2
# Smaller marginal errors are drawn at this value.
LEAST_ERROR = 1e-7


def excess(row: Row) -> float:
    """Return the cost above exact OT, in per cent."""
    return 100 * (row["cost"] / row["exact_cost"] - 1)


def sweep(paper: list[Row], ours: list[Row], title: str) -> Figure:
    """Plot each solver's means over sizes and seeds against ε."""
    panels: dict[str, Callable[[Row], float]] = {
        "cost above exact OT (%)": excess,
        "CPU seconds": itemgetter("seconds"),
        "share of non-zeros (float64)": itemgetter("nonzeros"),
        "marginal error": _error,
    }
    figure = Figure(figsize=(12, 5.8), layout="constrained")
    grid = figure.subplots(2, len(panels), sharex=True, sharey="col")
    for axes, solver, rows in zip(grid, ("The paper's loop", "solve"), (paper, ours), strict=True):
        usable = [row for row in rows if row["marginal_error"] <= USABLE_ERROR]
        for ax, (label, value) in zip(axes, panels.items(), strict=True):
            _curves(ax, usable if value is excess else rows, "epsilon", value)
            ax.set(xscale="log", title=label)
            if value is excess:
                ax.set_yscale("symlog", linthresh=1)
            else:
                ax.set_yscale("log")
        axes[0].set_ylabel(solver, fontsize="large")
    for ax in grid[1]:
        ax.set(xlabel="ε", title="")
    grid[0, 0].invert_xaxis()
    figure.suptitle(f"{title} (×: a run ended without meeting its stopping rule)", parse_math=False)
    figure.legend(*grid[1, 1].get_legend_handles_labels(), loc="outside lower center", ncols=8)
    return figure


def push(rows: list[Row], clouds: list[Tensor], target: Tensor) -> Figure:
    """Draw each row's source cloud after one gradient step, over the target."""
    columns = min(4, len(rows))
    lines = -(-len(rows) // columns)
    figure = Figure(figsize=(2.8 * columns, 2.8 * lines), layout="constrained")
    for index, (row, cloud) in enumerate(zip(rows, clouds, strict=True), 1):
        ax = figure.add_subplot(lines, columns, index)
        ax.scatter(target[:, 0], target[:, 1], s=7, color="tab:blue", alpha=0.5, linewidths=0, label="target")
        ax.scatter(cloud[:, 0], cloud[:, 1], s=7, color="tab:red", linewidths=0, label="pushed")
        ax.set(aspect="equal", xticks=[], yticks=[], xlabel=f"bias {row['bias']:.3f}")
        ax.set_title(f"{row['divergence']}, ε = {row['epsilon']:.1e}", fontsize="medium")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def tolerance(rows: list[Row]) -> Figure:
    """Plot the marginal error and the time of the paper's loop against τ."""
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    panels: dict[str, Callable[[Row], float]] = {"marginal error": _error, "CPU seconds": itemgetter("seconds")}
    for ax, (label, value) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        _curves(ax, rows, "tau", value)
        ax.set(xscale="log", yscale="log", xlabel="τ", title=label)
        ax.invert_xaxis()
    epsilons = {row["divergence"]: row["epsilon"] for row in rows}
    lines, names = figure.axes[0].get_legend_handles_labels()
    figure.axes[0].legend(lines, [f"{name}, ε = {epsilons[name]:.0e}" for name in names])
    return figure


def _error(row: Row) -> float:
    return max(row["marginal_error"], LEAST_ERROR)


def _curves(ax: Axes, rows: list[Row], along: str, value: Callable[[Row], float]) -> None:
    """Plot each divergence's mean `value` against the column `along`, with a cross where a run did not converge."""
    groups: dict[str, dict[float, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in sorted(rows, key=itemgetter(along)):
        groups[row["divergence"]][row[along]].append(row)
    for name, group in groups.items():
        means = {place: fmean(map(value, runs)) for place, runs in group.items()}
        ax.plot(list(means), list(means.values()), ".-", color=COLOURS[name], label=name)
        cut = [place for place, runs in group.items() if not all(run["met_rule"] for run in runs)]
        ax.plot(cut, [means[place] for place in cut], "x", color=COLOURS[name])
    ax.grid(alpha=0.3)
