"""What the trainers share: the command line, the output folder and the solver's figures in the log."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningDataModule, LightningModule, Trainer
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.cli import LightningCLI
from pytorch_lightning.loggers import CSVLogger
from torch import Tensor

from fdiv_ot import FDivSinkhornLoss, Solution

TRAINER_DEFAULTS = {
    "default_root_dir": "outputs",
    "devices": 1,
    "enable_model_summary": False,
    "log_every_n_steps": 10,
    "num_sanity_val_steps": 0,
}
EXPECTED_WARNINGS = (
    ".* does not have many workers",  # the data lies in memory
    "Checkpoint directory .* exists and is not empty",  # a run replaces the checkpoint of the run before
    r"`isinstance\(treespec, LeafSpec\)` is deprecated",  # torch, about Lightning's own code
)


class ExampleCLI(LightningCLI):
    """Keeps `checkpoints/last.ckpt` and `logs/version_N/metrics.csv` in `trainer.default_root_dir`."""

    def before_instantiate_classes(self) -> None:
        self.config[self.subcommand].weights_only = True  # loading a checkpoint must not run code from it

    def instantiate_trainer(self, **overrides: Any) -> Trainer:
        options = self.config_init[self.subcommand].trainer
        if options.logger in (None, True):
            overrides["logger"] = CSVLogger(options.default_root_dir, name="logs")
        callbacks = options.callbacks or []
        callbacks = callbacks if isinstance(callbacks, list) else [callbacks]
        has_own = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
        if options.enable_checkpointing is not False and not has_own:
            folder = Path(options.default_root_dir, "checkpoints")
            last = ModelCheckpoint(folder, "last", save_on_train_epoch_end=True, enable_version_counter=False)
            overrides["callbacks"] = [*callbacks, last]
        return super().instantiate_trainer(**overrides)


def run(
    model: type[LightningModule], data: type[LightningDataModule] | None = None, args: Sequence[str] | None = None
) -> LightningCLI:
    """Run the command line, or `args` in its place. `--ckpt_path last` resumes."""
    with warnings.catch_warnings():
        for message in EXPECTED_WARNINGS:
            warnings.filterwarnings("ignore", message)
        warnings.filterwarnings("ignore", r"(?s).*(deprecated in v4|Jsonargparse)", module="pytorch_lightning")
        if args is not None:
            warnings.filterwarnings("ignore", "LightningCLI's args parameter is intended")
        return ExampleCLI(
            model,
            data,
            args=None if args is None else list(args),
            trainer_defaults=TRAINER_DEFAULTS,
            seed_everything_default=0,
            auto_configure_optimizers=False,
        )


def output_path(module: LightningModule, name: str) -> Path:
    """Where a run keeps the picture or result `name`."""
    folder = Path(module.trainer.default_root_dir)
    folder.mkdir(parents=True, exist_ok=True)
    return folder / name


def step_generator(module: LightningModule) -> torch.Generator:
    """Random numbers that differ by step and by DDP rank, and that a resumed run draws again.

    The global generator does neither: Lightning gives all ranks one seed, and a checkpoint omits its state.
    """
    seeds = np.random.SeedSequence([torch.initial_seed(), module.global_rank, _batches_done(module)])
    return torch.Generator().manual_seed(int(seeds.generate_state(1)[0]))


def is_logged_step(module: LightningModule) -> bool:
    """Whether the logger keeps this training step. Lightning counts batches here, not optimiser steps."""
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
    """`loss(x, y)`, with `log_solution` on the steps that the logger keeps."""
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
