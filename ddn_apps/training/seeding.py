"""Seeds each training step by its place in the run."""

from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer


class SeedEachStep(Callback):
    """Dropout then resumes exactly, with no random state in the checkpoint."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        torch.manual_seed(hash((self.seed, trainer.current_epoch, batch_idx, trainer.global_rank)))
