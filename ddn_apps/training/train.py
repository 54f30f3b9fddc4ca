"""`ddn-apps train`: fit, test the best checkpoint, and write the run folder."""

import sys
from contextlib import ExitStack
from typing import Any

import torch
from pytorch_lightning.loggers import WandbLogger

from ddn_apps.config import Config
from ddn_apps.data.module import DataModule
from ddn_apps.errors import UserError
from ddn_apps.gradient_cost import GradientCost
from ddn_apps.layers.checks import NonFiniteError
from ddn_apps.tasks.base import Task
from ddn_apps.tasks.classification import Classification
from ddn_apps.tasks.pictures import confusion_picture, save
from ddn_apps.training import testing, tracking
from ddn_apps.training.build import build_data, build_task, cache_features, check_model
from ddn_apps.training.checkpoint_file import facts_of, read_checkpoint, stamp
from ddn_apps.training.checkpointing import Checkpointing
from ddn_apps.training.metrics_file import MetricsFile
from ddn_apps.training.progress import Progress
from ddn_apps.training.ranks import (
    build_trainer,
    check_devices,
    check_shares,
    describe_hardware,
    on_rank_zero,
    start_ranks,
)
from ddn_apps.training.results import print_results
from ddn_apps.training.run_folder import RunFolder


def train(config: Config) -> None:
    Run(config).execute()


class Run:
    """Building it checks everything that can be checked. Only `execute` writes to its folder."""

    def __init__(self, config: Config) -> None:
        self.config = config
        check_devices(config.trainer)
        self.resume_from = RunFolder(config.resume).resume_checkpoint() if config.resume else None
        checkpoint = read_checkpoint(self.resume_from) if self.resume_from else None
        self.resumed_step = checkpoint["global_step"] if checkpoint else 0
        self.data, self.task = _data_and_task(config, checkpoint)
        self.progress = Progress(config.trainer.log_every_n_steps)
        layers = {config.layer_key: f"model.{config.layer_key}"} if config.grad_cost.enabled else {}
        self.cost = GradientCost(layers, every_n_steps=config.grad_cost.every_n_steps)
        self.saver = Checkpointing(self.data, stamp(config, self.data.facts), self.progress)
        callbacks = [self.saver.stop_request, self.cost, self.progress, self.saver]
        self.trainer = build_trainer(config.trainer, callbacks, self.saver.files)
        check_shares(self.trainer, self.data)

    def execute(self) -> None:
        trainer = self.trainer
        start_ranks(trainer)
        with self.saver.stop_request, ExitStack() as cleanup:
            self.folder = RunFolder(on_rank_zero(trainer, lambda: self._open(cleanup)))
            self.saver.folder = self.folder
            try:
                trainer.fit(self.task, datamodule=self.data, ckpt_path=self.resume_from)
            except NonFiniteError:  # our layers refuse NaN before it can reach the loss
                raise self.saver.diverged(trainer) from None
            summary = self.progress.summary() | self._test() | self.cost.summary()
            notes = on_rank_zero(trainer, lambda: self._finish(summary))
        if trainer.is_global_zero:
            print_results(summary, notes)

    def _open(self, cleanup: ExitStack) -> str:
        mode = tracking.wandb_mode(self.config.wandb.mode)
        folder = RunFolder.claim(self.config)
        cleanup.callback(folder.release)
        metrics = MetricsFile(folder.metrics_file, self.resumed_step)
        self.wandb = cleanup.enter_context(tracking.wandb_run(self.config, folder, mode))
        # A summary marks a finished run, which one that is being extended no longer is.
        folder.summary_file.unlink(missing_ok=True)
        folder.save_config(self.config)
        self.trainer.loggers = [metrics, WandbLogger(experiment=self.wandb)]
        print(f"Training on {describe_hardware(self.trainer)}", file=sys.stderr)
        return str(folder.path)

    def _test(self) -> dict[str, float]:
        trainer, task, folder = self.trainer, self.task, self.folder
        on_rank_zero(trainer, folder.ensure_both_checkpoints)
        task.load_state_dict(read_checkpoint(folder.best_checkpoint)["state_dict"])
        figures = testing.clean_figures(trainer, task, self.data)
        if isinstance(task, Classification):
            counts, path = task.last_confusion, folder.figures / "confusion_matrix.png"
            on_rank_zero(trainer, lambda: save(confusion_picture(counts, task.classes), path))
        for name, value in testing.outlier_figures(trainer, task, self.data, self.config.data):
            figures[name] = value
            self.saver.stop_if_asked(trainer)
        return figures

    def _finish(self, summary: dict[str, float]) -> list[str]:
        testing.save_pictures(self.task, self.data, self.config.data, self.folder.figures)
        tracking.log_results(self.wandb, summary, sorted(self.folder.figures.glob("*.png")))
        self.folder.save_summary(summary)
        return [f"The run is in {self.folder.path}", *tracking.where_to_look(self.wandb)]


def _data_and_task(config: Config, checkpoint: dict[str, Any] | None) -> tuple[DataModule, Task]:
    if checkpoint and config.trainer.max_epochs <= checkpoint["epoch"]:
        raise UserError(
            f"trainer.max_epochs={config.trainer.max_epochs}: the run has reached epoch "
            f"{checkpoint['epoch'] + 1}. Give the total, not the number to add."
        )
    check_model(config, pretrained=checkpoint is None)
    data = build_data(config)
    data.setup()
    torch.manual_seed(config.seed)
    task = build_task(config, data.facts, pretrained=checkpoint is None)
    if checkpoint:
        if facts_of(checkpoint) != data.facts:
            raise UserError(f"{data.folder}: no longer holds the data that this run started on.")
        task.load_state_dict(checkpoint["state_dict"])
    cache_features(data, task)
    return data, task
