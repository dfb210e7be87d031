"""The command line of every trainer: where a run keeps its files, and how it ends."""

import json
import logging
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from pickle import UnpicklingError
from typing import Any

import torch
from pytorch_lightning import Callback, LightningDataModule, LightningModule, Trainer
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.cli import LightningCLI
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from .errors import one_line_errors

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
    "Using `DistributedSampler` with the dataloaders",  # the last validation is shared out as the others are
)
# These announce the seed, the devices and other products, which would bury an error.
CHATTY_LOGGERS = ("lightning_fabric.utilities.seed", "pytorch_lightning.utilities.rank_zero")
LONGEST_CAUSE = 160  # In characters. torch lists every weight that does not fit.


class LatestScores(Callback):
    """Records the scores that the latest validation logged, and the step at which it ran."""

    def __init__(self) -> None:
        self.step: int | None = None
        self.scores: dict[str, float] = {}
        self._before: dict[str, torch.Tensor] = {}

    def on_validation_start(self, trainer: Trainer, _: LightningModule) -> None:
        self._before = dict(trainer.callback_metrics)

    def on_validation_end(self, trainer: Trainer, _: LightningModule) -> None:
        if not trainer.sanity_checking:
            logged = trainer.callback_metrics.items()
            self.scores = {name: float(value) for name, value in logged if value is not self._before.get(name)}
            self.step = trainer.global_step


class ExampleCLI(LightningCLI):
    """Keeps `checkpoints/last.ckpt`, `logs/version_N/metrics.csv` and `scores.json` in `trainer.default_root_dir`."""

    def _parse_ckpt_path(self) -> None:
        try:
            super()._parse_ckpt_path()
        except (EOFError, RuntimeError, UnpicklingError) as error:
            path = self.config[self.config.subcommand].ckpt_path
            raise ValueError(f"ckpt_path: {path} is damaged, or is not a checkpoint of weights only.") from error

    def before_instantiate_classes(self) -> None:
        self.config[self.subcommand].weights_only = True  # loading a checkpoint must not run code from it

    def instantiate_classes(self) -> None:
        try:
            super().instantiate_classes()
        except RuntimeError as error:  # what torch raises for an impossible size
            raise ValueError(f"These options give no model: {error}") from error

    def instantiate_trainer(self, **overrides: Any) -> Trainer:
        options = self.config_init[self.subcommand].trainer
        if options.logger in (None, True):
            overrides["logger"] = CSVLogger(options.default_root_dir, name="logs")
        callbacks = options.callbacks or []
        self.latest = LatestScores()
        callbacks = [*callbacks, self.latest] if isinstance(callbacks, list) else [callbacks, self.latest]
        has_own = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
        if options.enable_checkpointing is not False and not has_own:
            folder = Path(options.default_root_dir, "checkpoints")
            callbacks.append(
                ModelCheckpoint(folder, "last", save_on_train_epoch_end=True, enable_version_counter=False)
            )
        return super().instantiate_trainer(**overrides | {"callbacks": callbacks})

    def fit(self, **arguments: Any) -> None:
        try:
            self.trainer.fit(**arguments)
        except RuntimeError as error:
            if "loading state_dict" not in str(error):
                raise
            cause = textwrap.shorten(str(error).splitlines()[1], LONGEST_CAUSE)
            raise ValueError(f"ckpt_path holds another model. Repeat the options of its run. {cause}") from error

    def after_fit(self) -> None:
        """Validate once more if the last step was not validated, so that every run ends with a picture and scores."""
        trainer = self.trainer
        if not trainer.enable_validation:
            return
        if self.latest.step != trainer.global_step:
            trainer.validate(self.model, datamodule=self.datamodule, verbose=False)
        lines = [f"held-out {name}: {score:.4g}" for name, score in self.latest.scores.items()]
        report(self.model, self.latest.scores, lines)


def run(
    model: type[LightningModule], data: type[LightningDataModule] | None = None, args: Sequence[str] | None = None
) -> LightningCLI:
    """Run the command line, or `args` in its place. `--ckpt_path last` resumes."""
    for name in CHATTY_LOGGERS:
        logging.getLogger(name).setLevel(logging.WARNING)
    with warnings.catch_warnings(), one_line_errors(MisconfigurationException, from_code=args is not None):
        for message in EXPECTED_WARNINGS:
            warnings.filterwarnings("ignore", message)
        warnings.filterwarnings("ignore", r"(?s).*(deprecated in v4|Jsonargparse)", module="pytorch_lightning")
        if args is not None:
            warnings.filterwarnings("ignore", "LightningCLI's args parameter is intended")
        return ExampleCLI(
            model,
            data,
            args=None if args is None else list(args),
            parser_kwargs={"exit_on_error": False},
            trainer_defaults=TRAINER_DEFAULTS,
            seed_everything_default=0,
            auto_configure_optimizers=False,
        )


def output_path(module: LightningModule, name: str) -> Path:
    """Return the path of the run's picture or result `name`, creating its folder."""
    folder = Path(module.trainer.default_root_dir)
    folder.mkdir(parents=True, exist_ok=True)
    return folder / name


def report(module: LightningModule, scores: Mapping[str, Any], lines: Sequence[str]) -> None:
    """Print the closing lines of a run and write its scores to `scores.json`, on the first process only."""
    if module.trainer.is_global_zero:
        content = json.dumps({"step": module.global_step, **scores}, indent=2)
        output_path(module, "scores.json").write_text(content + "\n")
        print(*lines, f"The pictures and scores.json are in {module.trainer.default_root_dir}", sep="\n")
