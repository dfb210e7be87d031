"""Judge how near a fitted cloud has come to its targets, and whether more steps would still change it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from fdiv_ot import solve

from .clouds import radius

RECENT = 0.2  # The last share of the run, by which it is judged.
STILL = 0.01  # A length that no picture shows, in radii of the cloud.
SLOWED = 0.25  # The most recent speed of a settled fit, as a share of its mean speed.


class Verdict(NamedTuple):
    """The outcome of a fit. Lengths are in the units of the clouds.

    Attributes:
        distances: To each target, the RMS length by which optimal transport would still move the points.
        radius: The cloud's RMS radius.
        moved: The mean length that the points went in the last `steps` steps.
    """

    distances: list[float]
    radius: float
    moved: float
    steps: int
    settled: bool

    def lines(self, names: Sequence[str]) -> list[str]:
        """Return the report to print, given the targets' names."""
        lines = [
            f"Distance to {name}: {self._length(distance)}."
            for name, distance in zip(names, self.distances, strict=True)
        ]
        motion = f"the last {self.steps} step{'s' * (self.steps != 1)} moved the points by {self._length(self.moved)}."
        if self.settled:
            return [*lines, f"The fit has settled: {motion}"]
        remedy = "Add epochs, with --ckpt_path last. If it jitters or runs away, lower step_size or raise batch_size."
        return [*lines, f"The fit has NOT settled: {motion}", remedy]

    def _length(self, length: float) -> str:
        return f"{length:.3g}" + (f", or {length / self.radius:.1%} of the cloud's radius" if self.radius else "")


def judge(cloud: Tensor, targets: Sequence[Tensor], frames: dict[int, Tensor], backend: str = "auto") -> Verdict:
    """Measure the cloud's distance to each target, and decide whether the fit has settled.

    `frames` holds the same points of the cloud at some steps, among them the first and the last.
    """
    costs = [solve(cloud, target, backend=backend, check_finite=False).cost.item() for target in targets]
    if not all(map(math.isfinite, costs)):
        raise ValueError("The fit has diverged. Lower step_size.")
    distances = [(2 * cost) ** 0.5 for cost in costs]
    last = max(frames)
    earlier = max(step for step in frames if step <= (1 - RECENT) * last)
    moved, whole_way = ((frames[last] - frames[step]).norm(dim=1).mean().item() for step in (earlier, 0))
    size, steps = radius(cloud), last - earlier
    # Tiny steps move the points little too, but at an even speed.
    has_slowed = moved * last < SLOWED * whole_way * steps
    has_arrived = max(distances) <= STILL * size
    return Verdict(distances, size, moved, steps, moved <= STILL * size and (has_slowed or has_arrived))
