"""Compare `FDivMatching.log_assignment` with the log-domain Sinkhorn iterations of SuperGlue's layer."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from fdiv_ot import FDivMatching

from . import report
from .problems import Options
from .timing import median_of

SIZES = (1, 512), (256, 64)  # problems, and keypoints a side
ITERATIONS = 100
DUSTBIN = 1.0
DIMENSION = 256
MATCHED_SHARE = 0.6
# The score of two equal descriptors. None stands for independent Gaussian scores.
KINDS = {"Gaussian": None, "Descriptors × 10": 10.0, "Descriptors × 40": 40.0, "Descriptors × 100": 100.0}
# The converged answer is ours in float64 at this tolerance. The table shows how far Sinkhorn's iterations move it.
CONVERGED_TOL = 1e-10

Layer = Callable[[Tensor], Tensor]


def against_superglue(options: Options) -> str:
    torch.manual_seed(options.seed)
    rows = [
        [f"{items} × {n} × {n}", kind, *_measure(*(part.to(options.device) for part in problem(items, n, scale)))]
        for items, n in SIZES
        for kind, scale in KINDS.items()
    ]
    caption = (
        f"The log-likelihood of the true matches and its gradient, with `kl`, ε = 1 and a dustbin of {DUSTBIN:g}, "
        f"against {ITERATIONS} log-domain Sinkhorn iterations, both from float32 scores. Descriptors are unit vectors "
        f"of {DIMENSION} dimensions, and {MATCHED_SHARE:.0%} of them have a noisy partner. "
        "Errors are against our float64 answer at "
        f"`tol={CONVERGED_TOL:g}`: the largest in any logarithm, and the gradient's in relative L1 norm. *Drift* is "
        f"the most that {ITERATIONS} float64 Sinkhorn iterations change a logarithm of that answer."
    )
    errors = ["Our error", "Sinkhorn's", "Our gradient's error", "Sinkhorn's", "Drift"]
    return report.table(caption, ["Size", "Scores", "Ours", "Sinkhorn", "Ratio", *errors], rows)


def problem(items: int, n: int, scale: float | None) -> tuple[Tensor, Tensor]:
    """Draw scores (items, n, n), and the true assignment with its dustbin row and column."""
    matched = torch.rand(items, n, 1) < MATCHED_SHARE
    x, noise = normalize(torch.randn(2, items, n, DIMENSION), dim=3)
    y = normalize(matched * x + (0.3 + torch.rand(items, n, 1)) * noise, dim=2)
    order = torch.randperm(n)
    scores = torch.randn(items, n, n) if scale is None else scale * x @ y[:, order].mT
    pairs = (matched * torch.eye(n))[..., order]
    truth = pad(pairs, (0, 1, 0, 1))
    truth[:, :n, n], truth[:, n, :n] = 1 - pairs.sum(2), 1 - pairs.sum(1)
    return scores, truth


def sinkhorn(logs: Tensor) -> Tensor:
    """Return the log-assignment after log-domain Sinkhorn iterations on square scores that include the dustbins."""
    n = logs.shape[1] - 1
    wanted = pad(logs.new_ones(n), (0, 1), value=n).log()
    v = torch.zeros_like(logs[:, 0])
    for _ in range(ITERATIONS):
        u = wanted - (logs + v[:, None]).logsumexp(2)
        v = wanted - (logs + u[..., None]).logsumexp(1)
    return logs + u[..., None] + v[:, None]


def superglue(scores: Tensor) -> Tensor:
    return sinkhorn(pad(scores, (0, 1, 0, 1), value=DUSTBIN))


def trained(layer: Layer, scores: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """Return the layer's log-assignment, and the gradient of the negative log-likelihood in the scores."""
    scores = scores.detach().requires_grad_()
    logs = layer(scores)
    return logs.detach(), torch.autograd.grad(logs, scores, -truth.to(logs))[0]


def _measure(scores: Tensor, truth: Tensor) -> list[str]:
    """Return one row's cells: both times, their ratio, the errors and the drift."""
    ours = FDivMatching("kl", 1.0, dustbin=DUSTBIN).to(scores.device)
    converged = FDivMatching("kl", 1.0, dustbin=DUSTBIN, tol=CONVERGED_TOL).to(scores.device)
    logs, gradient = trained(converged.log_assignment, scores.double(), truth)
    runs = [partial(trained, layer, scores, truth) for layer in (ours.log_assignment, superglue)]
    times, answers = zip(*map(median_of, runs), strict=True)
    errors = [(found - logs).abs().max() for found, _ in answers]
    errors += [(found - gradient).abs().sum() / gradient.abs().sum() for _, found in answers]
    errors.append((sinkhorn(logs) - logs).abs().max())
    return [*map(report.duration, times), report.factor(times[1] / times[0]), *(f"{error:.0e}" for error in errors)]
