"""The baseline of the matching example, with the `forward`, `loss` and `matches` of `FDivMatching`."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad


class DualSoftmax(nn.Module):
    """A softmax over each row times one over each column, both with a learnable score for no match."""

    def __init__(self, dustbin: float) -> None:
        super().__init__()
        self.dustbin = nn.Parameter(torch.tensor(dustbin))

    def forward(self, scores: Tensor) -> Tensor:
        """Return the geometric mean of the two softmaxes, which unlike their product is on a probability's scale."""
        return (self._log_product(scores) / 2).exp()

    def loss(self, scores: Tensor, target: Tensor) -> Tensor:
        """Return the mean cross-entropy of every point's choice, over rows and columns alike."""
        rows, columns = self._log_choices(scores), self._log_choices(scores.mT)
        truth = target[..., None] == torch.arange(scores.shape[-1], device=scores.device)
        chosen = [
            choices[torch.cat([matched, ~matched.any(-1, True)], -1)]
            for choices, matched in ((rows, truth), (columns, truth.mT))
        ]
        return -torch.cat(chosen).mean()

    def matches(self, scores: Tensor, *, threshold: float = 0.0) -> tuple[Tensor, Tensor]:
        """Return the mutual best pairs that reach `threshold` and outscore the dustbin, and their confidences."""
        product = self._log_product(scores).exp()
        leads = (product == product.amax(-1, True)) & (product == product.amax(-2, True))
        kept = leads & (product >= threshold) & (scores > self.dustbin)
        return kept.nonzero(), product[kept]

    def _log_product(self, scores: Tensor) -> Tensor:
        return self._log_choices(scores)[..., :-1] + self._log_choices(scores.mT)[..., :-1].mT

    def _log_choices(self, scores: Tensor) -> Tensor:
        """Return the log-softmax of each row, with the dustbin as an extra last column."""
        return pad(scores - self.dustbin, (0, 1)).log_softmax(-1)
