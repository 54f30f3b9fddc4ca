"""Chooses the best checkpoint, and sees that the final weights are a candidate."""

from dataclasses import dataclass, field
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer


@dataclass
class Best:
    """The best validation so far. Of equals, the later wins."""

    metrics: dict[str, float] = field(default_factory=dict)
    step: int = -1

    def consider(self, metrics: dict[str, float], criterion: str, step: int) -> None:
        if metrics[criterion] >= self.metrics.get(criterion, 0):
            self.metrics, self.step = metrics, step


class ValidateLastStep(Callback):
    """Lightning would skip that validation after `max_steps`, or between its regular epochs."""

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        trainer.should_stop = trainer.global_step == trainer.max_steps
        if trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs:
            trainer.check_val_every_n_epoch = 1
