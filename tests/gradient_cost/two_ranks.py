"""Trains on two ranks of unequal cost, and saves each rank's summary into the given folder."""

import json
import sys
import threading
from pathlib import Path

import torch.distributed as dist
from pytorch_lightning.strategies import DDPStrategy
from torch import nn

from ddn_apps.gradient_cost import GradientCost, stopwatch
from tests.gradient_cost.known_layers import Clock, Solver, Spend, Task, fit


class Uneven(Solver):
    """Slower on rank 1, converged only there, and with a collective in training mode."""

    def forward(self, x):
        if self.training:
            dist.all_reduce(x.detach().sum())
        y = super().forward(x)
        self.last_converged |= dist.get_rank() == 1
        return Spend.apply(y, 10 * dist.get_rank(), 20 * dist.get_rank())


class UnevenTask(Task):
    def on_train_start(self):
        if self.global_rank == 0:
            self.layer[0].lock = threading.Lock()  # so that only rank 1 can copy the layer


if __name__ == "__main__":

    class Saving(GradientCost):
        def on_train_end(self, trainer, pl_module):
            super().on_train_end(trainer, pl_module)
            path = Path(sys.argv[1], f"{trainer.global_rank}.json")
            path.write_text(json.dumps(self.summary()))

    stopwatch.perf_counter = Clock.seconds
    fit(
        UnevenTask(nn.Sequential(Uneven("approx"))),
        Saving({"layer": "layer"}),
        devices=2,
        strategy=DDPStrategy(start_method="fork"),
    )
