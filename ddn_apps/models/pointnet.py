"""A PointNet-style classifier (Qi et al., 2017) on Fourier features of each point."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from ddn_apps.models.classifier import PooledClassifier

# Sines are bounded, so only the coordinates themselves can tell the pool that a point is far away.
COORDINATE_GAIN = 8.0
GRID_SIDE = 10


class PointEncoder(nn.Module):
    """The same small network on every point: clouds `(b, n, 3)` to features `(b, m, n)`.

    Features are measured from their mean over the whole unit ball. Points that are scattered evenly
    then average to nothing, and shorten a pooled vector more than they turn it.
    """

    frequencies: Tensor
    ball: Tensor

    def __init__(
        self, widths: Sequence[int], frequencies: int, frequency_scale: float, batch_norm: bool
    ) -> None:
        super().__init__()
        self.register_buffer("frequencies", frequency_scale * torch.randn(3, frequencies))
        self.register_buffer("ball", _grid_in_ball(), persistent=False)
        sizes = [3 + 2 * frequencies, *widths]
        self.mlp = _mlp(sizes, batch_norm)
        self.channels = sizes[-1]

    def forward(self, clouds: Tensor) -> Tensor:
        points = torch.cat([clouds.flatten(0, 1), self.ball])
        with torch.autocast(points.device.type, enabled=False):  # half precision blurs a phase
            phases = points @ self.frequencies
        encoded = torch.cat([COORDINATE_GAIN * points, phases.sin(), phases.cos()], dim=1)
        features: Tensor = self.mlp(encoded)
        features, background = features.tensor_split([-len(self.ball)])
        return (features - background.mean(0)).view(*clouds.shape[:2], -1).mT


class PointNet(PooledClassifier):
    def __init__(
        self,
        pool: nn.Module,
        num_classes: int,
        *,
        widths: Sequence[int],
        frequencies: int,
        frequency_scale: float,
        head_widths: Sequence[int],
        batch_norm: bool,
        dropout: float,
    ) -> None:
        encoder = PointEncoder(widths, frequencies, frequency_scale, batch_norm)
        sizes = [encoder.channels, *head_widths]
        head = nn.Sequential(
            # Stray points that the pool lets in mostly dilute its vector, which this undoes.
            nn.LayerNorm(encoder.channels, elementwise_affine=False),
            nn.BatchNorm1d(encoder.channels) if batch_norm else nn.Identity(),
            _mlp(sizes, batch_norm, dropout),
            nn.Linear(sizes[-1], num_classes),
        )
        super().__init__(encoder, pool, head)


def _grid_in_ball() -> Tensor:
    ticks = (2 * torch.arange(GRID_SIDE) + 1) / GRID_SIDE - 1
    grid = torch.cartesian_prod(ticks, ticks, ticks)
    return grid[grid.norm(dim=1) <= 1]


def _mlp(sizes: Sequence[int], batch_norm: bool, dropout: float = 0.0) -> nn.Sequential:
    layers: list[nn.Module] = []
    for size_in, size_out in pairwise(sizes):
        layers += [
            nn.Linear(size_in, size_out, bias=not batch_norm),
            nn.BatchNorm1d(size_out) if batch_norm else nn.Identity(),
            nn.ReLU(inplace=True),
            nn.Dropout(dropout),
        ]
    return nn.Sequential(*layers)
