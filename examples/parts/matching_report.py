"""Estimate a rigid motion from matches, and report how good both are, in figures and in a picture."""

from typing import NamedTuple

import torch
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from torch import Tensor

from .matching_pairs import Pair
from .panels import facing, frame_around, panel, scatter

# Refinement fits again this often, each time halving the weight of a match that misses by the median.
REFITS = 10
TRACED_POINTS = 64  # A picture shows the wrong matches of only so many points of x, or they would hide the clouds.
COLOURS = {"x": "tab:blue", "y, registered": "tab:orange", f"wrong matches of {TRACED_POINTS} points": "tab:red"}


class Result(NamedTuple):
    """The matches found for one pair of views: row `rows[k]` of x with row `columns[k]` of y."""

    pair: Pair
    rows: Tensor
    columns: Tensor
    confidence: Tensor

    @property
    def correct(self) -> Tensor:
        return self.pair.target[self.rows] == self.columns

    def motion(self, refits: int = REFITS) -> tuple[Tensor, Tensor]:
        """Fit a rotation and shift by iteratively reweighted least squares. Under three matches give the identity."""
        x, y, weights = self.pair.x[self.rows], self.pair.y[self.columns], self.confidence
        rotation, shift = torch.eye(3), torch.zeros(3)
        for _ in range(1 + refits if len(x) >= 3 else 0):
            rotation, shift = procrustes(x, y, weights)
            miss = (x @ rotation.T + shift - y).square().sum(1) + 1e-12
            weights = self.confidence / (1 + miss / miss.median())
        return rotation, shift

    def rotation_error(self, refits: int = REFITS) -> Tensor:
        """Return the error in degrees. It is computed from the chord, as the trace is inaccurate at small angles."""
        chord = (self.motion(refits)[0] - self.pair.rotation).norm() / 8**0.5
        return (2 * chord.clamp_max(1).asin()).rad2deg()


def procrustes(x: Tensor, y: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rotation R and shift t that minimise Σ weights_i |R x_i + t - y_i|²."""
    weights = weights / weights.sum()
    x_centre, y_centre = weights @ x, weights @ y
    u, _, vh = torch.linalg.svd((y - y_centre).T * weights @ (x - x_centre))
    u[:, -1] *= torch.det(u @ vh).sign()  # never a reflection
    return u @ vh, y_centre - u @ vh @ x_centre


def split(batch: Pair, pairs: Tensor, confidence: Tensor) -> list[Result]:
    """Split the `matches` of a batch into one result per item, on the CPU."""
    item, rows, columns = pairs.cpu().T
    return [
        Result(
            Pair(*(part[index].cpu() for part in batch)),
            *(part[item == index] for part in (rows, columns, confidence.cpu())),
        )
        for index in range(len(batch.x))
    ]


def summary(results: list[Result]) -> dict[str, float]:
    """Return precision, recall and F1 over all matches, and statistics of the rotation error over the pairs."""
    correct = torch.cat([result.correct for result in results])
    true_matches = sum(int((result.pair.target >= 0).sum()) for result in results)
    first, refined = (torch.stack([result.rotation_error(k) for result in results]) for k in (0, REFITS))
    return {
        "precision": int(correct.sum()) / max(len(correct), 1),
        "recall": int(correct.sum()) / max(true_matches, 1),
        "f1": 2 * int(correct.sum()) / max(len(correct) + true_matches, 1),
        "rotation_error": float(first.median()),
        "refined_error": float(refined.median()),
        "within_5_degrees": float((refined < 5).float().mean()),
    }


def picture(results: dict[str, list[Result]], count: int = 4) -> Figure:
    """Draw the first pairs as each matcher registers them. Wrong matches show as red lines."""
    figure = Figure(figsize=(2.8 * count, 3.1 * len(results)), layout="constrained")
    x_colour, y_colour, line_colour = COLOURS.values()
    for line, (name, items) in enumerate(results.items()):
        for index, result in enumerate(items[:count]):
            rotation, shift = result.motion()
            x, y = facing([result.pair.x, (result.pair.y - shift) @ rotation], [result.pair.x])
            correct = result.correct
            title = f"{name}\n{int(correct.sum())} of {len(correct)} right, {result.rotation_error():.1f}° off"
            axes = panel(figure, (len(results), count, line * count + index + 1), frame_around([x, y]), title)
            scatter(axes, torch.cat([x, y]), [x_colour] * len(x) + [y_colour] * len(y))
            wrong = torch.stack([x[result.rows], y[result.columns]], 1)[~correct & (result.rows < TRACED_POINTS), :, :2]
            axes.add_collection(LineCollection(list(wrong.numpy()), colors=line_colour, linewidths=0.6), autolim=False)
    handles = [Line2D([], [], color=colour, marker="o", linestyle="") for colour in COLOURS.values()]
    figure.legend(handles, list(COLOURS), loc="outside lower center", ncols=3)
    return figure
