"""Plot time against error as each solver's tolerance tightens."""

from collections.abc import Mapping

from matplotlib.figure import Figure

from .check import TOLERANCE
from .race import US, Outcome, label
from .tuning import sweep

ERROR_FLOOR = 1e-7  # Exact answers are drawn here, since a logarithmic axis has no zero.


def time_against_error(outcomes: Mapping[str, Outcome]) -> Figure:
    """Sweep the tolerance of each solver's best method, and draw one panel for each workload."""
    figure = Figure(figsize=(4.6 * len(outcomes), 4.2), dpi=130, layout="constrained")
    panels = figure.subplots(1, len(outcomes), squeeze=False, sharey=True)[0]
    colors = {US: "black"}
    for axes, outcome in zip(panels, outcomes.values(), strict=True):
        for solver, best in outcome.results.items():
            results = sorted([best, *sweep(best.method)], key=lambda result: -result.tolerance)
            seconds = [result.seconds for result in results]
            errors = [max(result.error or 0.0, ERROR_FLOOR) for result in results]
            color = colors.setdefault(solver, f"C{len(colors) - 1}")
            axes.loglog(seconds, errors, "o-", color=color, markersize=4, label=solver)
        axes.axhline(TOLERANCE, color="grey", linestyle=":")
        axes.set(title=label(outcome.race.problem), xlabel="Seconds to loss and gradient")
        axes.grid(alpha=0.2)
        axes.legend(fontsize="small")
    panels[0].set_ylabel(f"L1 marginal error (floored at {ERROR_FLOOR:g})")
    figure.suptitle(next(iter(outcomes.values())).race.clouds)
    return figure
