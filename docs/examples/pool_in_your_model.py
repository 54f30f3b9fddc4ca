"""Put robust pooling into an ordinary model, and watch it with the gradient-cost callback."""

import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from ddn_apps.gradient_cost import GradientCost
from ddn_apps.layers import RobustVectorPool

READINGS = 40


def generated_sets(count, broken=0):
    """Noisy readings `(count, 4, READINGS)` of a level, whose sign is the class."""
    level = torch.randn(count, 4, 1)
    readings = level + 0.5 * torch.randn(count, 4, READINGS)
    readings[..., :broken] += 30 * torch.randn(count, 4, 1)
    return readings, (level.sum((1, 2)) > 0).long()


class Classifier(pl.LightningModule):
    def __init__(self, pool):
        super().__init__()
        self.encoder = nn.Sequential(nn.Conv1d(4, 32, 1), nn.ReLU())
        self.pool = pool
        self.head = nn.Linear(32, 2)

    def forward(self, readings):
        return self.head(self.pool(self.encoder(readings)).flatten(1))

    def training_step(self, batch):
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.02)


pools = {"mean": nn.AdaptiveAvgPool1d(1), "welsch": RobustVectorPool("welsch", scale="spread")}
quiet = dict.fromkeys(
    ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
)
accuracy = {}
for name, pool in pools.items():
    torch.manual_seed(0)
    model, cost = Classifier(pool), GradientCost({"pool": "pool"}, every_n_steps=20)
    clean_sets = DataLoader(TensorDataset(*generated_sets(3200)), batch_size=32)
    pl.Trainer(max_epochs=1, accelerator="cpu", callbacks=[cost], **quiet).fit(model, clean_sets)

    readings, labels = generated_sets(1000, broken=READINGS // 4)
    accuracy[name] = float((model.eval()(readings).argmax(1) == labels).float().mean())
    spent = cost.summary()
    print(
        f"{name}: {accuracy[name]:.0%} right with a quarter of the readings broken; "
        f"backward {spent['grad_cost/pool/backward_ms']:.2f} ms, "
        f"gradient error {spent['grad_cost/pool/gradient_error']:.0e}"
    )
