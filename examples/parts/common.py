"""What the trainers share: each step's random numbers, the solver's figures in the log, and the command line."""

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from fdiv_ot import FDivSinkhornLoss, Solution

from .cli import EXPECTED_WARNINGS, TRAINER_DEFAULTS, ExampleCLI, output_path, run  # noqa: F401


def step_generator(module: LightningModule) -> torch.Generator:
    """Return a generator whose numbers differ by step and by DDP rank, and repeat in a resumed run.

    The global generator does neither: Lightning gives all ranks one seed, and a checkpoint omits its state.
    """
    seeds = np.random.SeedSequence([torch.initial_seed(), module.global_rank, _batches_done(module)])
    return torch.Generator().manual_seed(int(seeds.generate_state(1)[0]))


def is_logged_step(module: LightningModule) -> bool:
    """Tell whether the logger keeps this training step. Lightning counts batches here, not optimiser steps."""
    interval = module.trainer.log_every_n_steps  # type: ignore[attr-defined]
    return interval > 0 and (_batches_done(module) + 1) % interval == 0


def log_solution(
    module: LightningModule, solution: Solution, x_mask: Tensor | None = None, y_mask: Tensor | None = None
) -> None:
    """Log the worst item's marginal error, and the share of real pairs that carry no mass.

    This builds the plan, which a loss does not need, so call it only if `is_logged_step`.
    """
    rows = solution.f.shape[-1] if x_mask is None else x_mask.sum(-1)
    columns = solution.g.shape[-1] if y_mask is None else y_mask.sum(-1)
    pairs = (solution.epsilon.new_ones(solution.epsilon.shape) * rows * columns).sum().item()
    figures = {
        "marginal_error": solution.marginal_error.max().item(),
        "sparsity": 1 - solution.plan.values().numel() / pairs,
    }
    module.log_dict(figures, prog_bar=True, batch_size=1)


def logged_loss(
    module: LightningModule, loss: FDivSinkhornLoss, x: Tensor, y: Tensor, y_mask: Tensor | None = None
) -> Tensor:
    """Return `loss(x, y)`, and call `log_solution` on the steps that the logger keeps."""
    if not is_logged_step(module):
        return loss(x, y, y_mask=y_mask)
    solution = loss.solve(x, y, y_mask=y_mask)
    log_solution(module, solution, y_mask=y_mask)
    if loss.debias:  # a solution holds one of the three terms
        return loss(x, y, y_mask=y_mask)
    values = getattr(solution, loss.value)
    return values if loss.reduction == "none" else getattr(values, loss.reduction)()


def _batches_done(module: LightningModule) -> int:
    return module.trainer.fit_loop.epoch_loop.total_batch_idx
