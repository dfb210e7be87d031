"""Register partly overlapping clouds with outliers through `FDivMatching`, beside a dual softmax.

python -m examples.matching fit --config configs/matching.yaml
python -m examples.matching fit --config configs/matching_sparse.yaml
"""

import math
from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import torch
from pytorch_lightning import LightningModule
from pytorch_lightning.cli import LightningCLI
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from fdiv_ot import FDivMatching

from .parts import matching_report as report
from .parts.cli import output_path, run
from .parts.common import is_logged_step
from .parts.errors import require_positive
from .parts.matching_baseline import DualSoftmax
from .parts.matching_pairs import Pair, Views

# Brings the distances between neighbours to about 1.
DISTANCE_SCALE = 10.0
# What a checkpoint that names none of these options was trained and read with.
UNTUNED = {
    "squared_error": 0.0,
    "temperature": 1.0,
    "threshold": 0.0,
    "baseline_temperature": 1.0,
    "baseline_threshold": 0.0,
}


class Scorer(nn.Module):
    """Scores pairs by descriptors that see only distances between neighbours, so no motion changes them."""

    def __init__(self, width: int, neighbours: int) -> None:
        super().__init__()
        self.neighbours = neighbours
        self.embed = nn.Sequential(nn.Linear(neighbours, width), nn.ReLU(), nn.Linear(width, width))
        self.messages = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width), nn.ReLU()) for _ in range(2)
        )
        self.gates = nn.ModuleList(nn.Linear(1, width) for _ in range(2))
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width + 1))

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        u, v = self.describe(x), self.describe(y)
        # The first channel is a point's matchability, which is added to all of its scores.
        return u[..., :1] + v[..., :1].mT - torch.cdist(u[..., 1:], v[..., 1:])

    def describe(self, points: Tensor) -> Tensor:
        """Compute a descriptor for each point, by two rounds of message passing between nearest neighbours."""
        distance, index = torch.cdist(points, points).topk(self.neighbours + 1, largest=False)
        distance, index = DISTANCE_SCALE * distance[..., 1:] - 1, index[..., 1:]
        index = index + points.shape[1] * torch.arange(len(points), device=points.device)[:, None, None]
        features = self.embed(distance)
        for message, gate in zip(self.messages, self.gates, strict=True):
            received = nn.functional.embedding(index, message(features).flatten(0, 1))
            features = features + (received * gate(distance[..., None]).sigmoid()).mean(2)
        return self.head(features)


class Matching(LightningModule):
    """Trains two copies of one scorer on the same batches: through `FDivMatching`, and through the baseline.

    Args:
        divergence: The divergence of `FDivMatching`.
        epsilon: The ε of `FDivMatching`. None sets it from the number of points.
        dustbin: The initial score for staying unmatched, before it is divided by the temperature.
        width: The size of a point's descriptor.
        neighbours: How many neighbours describe a point.
        learning_rate: Adam's learning rate in the first epoch.
        decay: The factor on the learning rate after each epoch.
        squared_error: The weight of each assignment's squared error, which is added to its matcher's own loss.
        temperature, baseline_temperature: Each matcher's scores are divided by its temperature.
        threshold, baseline_threshold: Each matcher drops matches whose confidence is below its threshold.
    """

    def __init__(
        self,
        divergence: str = "chi2",
        epsilon: float | None = None,
        dustbin: float = -1.0,
        width: int = 48,
        neighbours: int = 8,
        learning_rate: float = 3e-3,
        decay: float = 0.6,
        *,
        squared_error: float = 0.0,
        temperature: float = 1.0,
        threshold: float = 0.0,
        baseline_temperature: float = 1.0,
        baseline_threshold: float = 0.0,
    ) -> None:
        super().__init__()
        require_positive(temperature=temperature, baseline_temperature=baseline_temperature)
        if not 0 <= squared_error < math.inf:
            raise ValueError(f"squared_error is {squared_error}. Give a weight of 0 or more.")
        for name, value in (("threshold", threshold), ("baseline_threshold", baseline_threshold)):
            if not 0 <= value <= 1:
                raise ValueError(f"{name} is {value}. Give a confidence from 0 to 1.")
        self.save_hyperparameters()
        self.learning_rate, self.decay, scorer = learning_rate, decay, Scorer(width, neighbours)
        self.scorers = nn.ModuleDict({"fdiv": scorer, "dual_softmax": deepcopy(scorer)})
        self.layer = FDivMatching(divergence, epsilon, dustbin=dustbin / temperature)
        self.baseline = DualSoftmax(dustbin / baseline_temperature)
        self.results: dict[str, list[report.Result]] = {}

    def scores(self, batch: Pair) -> tuple[Tensor, Tensor]:
        """Return the scores (B, n, m) for the layer and for the baseline, each divided by its temperature."""
        return (
            self.scorers["fdiv"](batch.x, batch.y) / self.hparams["temperature"],
            self.scorers["dual_softmax"](batch.x, batch.y) / self.hparams["baseline_temperature"],
        )

    def loss(self, matcher: FDivMatching | DualSoftmax, scores: Tensor, target: Tensor) -> Tensor:
        """Return the matcher's own loss plus the weighted squared error of its assignment.

        The first raises the score of every true pair. The second concentrates on the pairs that already have some mass.
        """
        loss, weight = matcher.loss(scores, target), self.hparams["squared_error"]
        if not weight:
            return loss
        rows, columns = scores.shape[-2:]
        truth = target[..., None] == torch.arange(columns, device=target.device)
        error = (matcher(scores) - truth.float()).square().sum((-2, -1))
        return loss + weight * error.mean() / (rows + columns)

    def training_step(self, batch: Pair) -> Tensor:
        scores, baseline_scores = self.scores(batch)
        loss = self.loss(self.layer, scores, batch.target)
        baseline_loss = self.loss(self.baseline, baseline_scores, batch.target)
        self.log_dict({"loss": loss, "dual_softmax_loss": baseline_loss}, prog_bar=True)
        if is_logged_step(self):
            self.log_assignment(scores)
        return loss + baseline_loss  # they share no parameter

    @torch.no_grad()
    def log_assignment(self, scores: Tensor) -> None:
        error, assignment = self.layer.solve(scores).marginal_error.max(), self.layer(scores)
        figures = {"marginal_error": error, "sparsity": (assignment == 0).float().mean()}
        self.log_dict(figures, prog_bar=True)

    def on_validation_epoch_start(self) -> None:
        self.results = {name: [] for name in self.scorers}

    def validation_step(self, batch: Pair) -> None:
        scores, baseline_scores = self.scores(batch)
        matches = self.layer.matches(scores, threshold=self.hparams["threshold"])
        baseline_matches = self.baseline.matches(baseline_scores, threshold=self.hparams["baseline_threshold"])
        self.results["fdiv"] += report.split(batch, *matches)
        self.results["dual_softmax"] += report.split(batch, *baseline_matches)

    def on_validation_epoch_end(self) -> None:
        for name, results in self.results.items():
            figures = report.summary(results)
            self.log_dict({f"{name}/{key}": value for key, value in figures.items()})
            self.print(f"{name:>12}: " + "  ".join(f"{key} {value:.3f}" for key, value in figures.items()))
        report.picture(self.results).savefig(output_path(self, "matches.png"))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Restore the matchers of a checkpoint without tuning options, whose scores a tuned config would misread."""
        saved = checkpoint.get("hyper_parameters", {})
        if "divergence" in saved and not saved.keys() & UNTUNED.keys():
            self.layer.divergence, self.layer.epsilon = saved["divergence"], saved["epsilon"]
            self.hparams.update(UNTUNED, divergence=saved["divergence"], epsilon=saved["epsilon"])

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate)
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, self.decay)]


def main(args: Sequence[str] | None = None) -> LightningCLI:
    return run(Matching, Views, args)


if __name__ == "__main__":
    main()
