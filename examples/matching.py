"""Register partly overlapping clouds with outliers through `FDivMatching`, beside a dual softmax.

python -m examples.matching fit --config configs/matching.yaml
"""

from collections.abc import Sequence
from copy import deepcopy

import torch
from pytorch_lightning import LightningModule
from pytorch_lightning.cli import LightningCLI
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from fdiv_ot import FDivMatching

from .common import is_logged_step, output_path, run
from .parts import matching_report as report
from .parts.matching_baseline import DualSoftmax
from .parts.matching_pairs import Pair, Views

# Brings the distances between neighbours to about 1.
DISTANCE_SCALE = 10.0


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
        # The first channel is a point's own readiness to be matched.
        return u[..., :1] + v[..., :1].mT - torch.cdist(u[..., 1:], v[..., 1:])

    def describe(self, points: Tensor) -> Tensor:
        distance, index = torch.cdist(points, points).topk(self.neighbours + 1, largest=False)
        distance, index = DISTANCE_SCALE * distance[..., 1:] - 1, index[..., 1:]
        index = index + points.shape[1] * torch.arange(len(points), device=points.device)[:, None, None]
        features = self.embed(distance)
        for message, gate in zip(self.messages, self.gates, strict=True):
            heard = nn.functional.embedding(index, message(features).flatten(0, 1))
            features = features + (heard * gate(distance[..., None]).sigmoid()).mean(2)
        return self.head(features)


class Matching(LightningModule):
    """Trains two copies of one scorer on the same batches: through `FDivMatching`, and through the baseline.

    Args:
        divergence: That of `FDivMatching`.
        epsilon: That of `FDivMatching`. None sets it from the number of points.
        dustbin: The first score for staying unmatched.
        width: The size of a point's descriptor.
        neighbours: How many neighbours describe a point.
        learning_rate: Adam's, in the first epoch.
        decay: Its factor from one epoch to the next.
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
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.learning_rate, self.decay, scorer = learning_rate, decay, Scorer(width, neighbours)
        self.scorers = nn.ModuleDict({"fdiv": scorer, "dual_softmax": deepcopy(scorer)})
        self.layer, self.baseline = FDivMatching(divergence, epsilon, dustbin=dustbin), DualSoftmax(dustbin)
        self.results: dict[str, list[report.Result]] = {}

    def training_step(self, batch: Pair) -> Tensor:
        scores = self.scorers["fdiv"](batch.x, batch.y)
        loss = self.layer.loss(scores, batch.target)
        baseline_loss = self.baseline.loss(self.scorers["dual_softmax"](batch.x, batch.y), batch.target)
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
        for name, matcher in (("fdiv", self.layer), ("dual_softmax", self.baseline)):
            scores = self.scorers[name](batch.x, batch.y)
            self.results[name] += report.split(batch, *matcher.matches(scores))

    def on_validation_epoch_end(self) -> None:
        for name, results in self.results.items():
            figures = report.summary(results)
            self.log_dict({f"{name}/{key}": value for key, value in figures.items()})
            self.print(f"{name:>12}: " + "  ".join(f"{key} {value:.3f}" for key, value in figures.items()))
        report.picture(self.results).savefig(output_path(self, "matches.png"))

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate)
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, self.decay)]


def main(args: Sequence[str] | None = None) -> LightningCLI:
    return run(Matching, Views, args)


if __name__ == "__main__":
    main()
