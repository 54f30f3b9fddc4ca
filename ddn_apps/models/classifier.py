"""The shape that both classifiers have: features at many places, a pool, and a head."""

import torch
from torch import Tensor, nn

from ddn_apps.layers import RobustVectorPool


class PooledClassifier(nn.Module):
    """`encoder` gives `(b, m, *)`, `pool` reduces that to `(b, m)`, and `head` gives logits."""

    def __init__(self, encoder: nn.Module, pool: nn.Module, head: nn.Module) -> None:
        super().__init__()
        self.encoder = encoder
        self.pool = pool
        self.head = head

    def forward(self, inputs: Tensor) -> Tensor:
        logits: Tensor = self.head(self.pool(self.encoder(inputs)).flatten(1))
        return logits

    @torch.no_grad()
    def influence(self, inputs: Tensor) -> Tensor:
        """Each place's share in the pooled vector, `(b, *)`, summing to 1."""
        features = self.encoder(inputs)
        if isinstance(self.pool, RobustVectorPool):
            shares = self.pool.solve(features).influence
            return shares.mean(1) if shares.ndim == features.ndim else shares
        # Any other pool: how far each place moves the result. For max, the channels it wins.
        with torch.enable_grad():
            pooled = self.pool(features.requires_grad_())
            pull = torch.autograd.grad(pooled.sum(), features)[0].abs().sum(1)
        return nn.functional.normalize(pull.flatten(1), p=1).view_as(pull)
