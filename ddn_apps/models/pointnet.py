"""A PointNet-style classifier (Qi et al., 2017) on Fourier features of each point."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ddn_apps.data.clouds.preparation import POSITION, SHAPE, WEIGHT
from ddn_apps.models.classifier import PooledClassifier

# Sines are bounded, so only the coordinates themselves can tell the pool that a point is far away.
COORDINATE_GAIN = 8.0
GRID_SIDE = 10
SPARSE_BIAS = -1.5  # in deviations, after batch normalisation
ROOT_FLOOR = 0.003  # keeps a square root's slope finite at 0


class PointEncoder(nn.Module):
    """The same small network on every point: clouds `(b, n, 3+)` to features `(b, m, n)`.

    `sparse` features start out firing at few points each, so that their average says which patches
    a cloud has, as a max would. `centred` ones are measured from their mean over the unit ball, so
    that evenly scattered points average to nothing. `plain` ones are neither.
    """

    frequencies: Tensor
    ball: Tensor

    def __init__(
        self,
        widths: Sequence[int],
        frequencies: int,
        frequency_scale: float,
        batch_norm: bool,
        shape_values: int = 0,
        encoding: str = "centred",
    ) -> None:
        super().__init__()
        self.centred = encoding == "centred"
        self.register_buffer("frequencies", frequency_scale * torch.randn(3, frequencies))
        self.register_buffer("ball", _grid_in_ball(), persistent=False)
        sizes = [3 + 2 * frequencies + shape_values, *widths]
        self.mlp = _mlp(sizes, batch_norm)
        self.channels = sizes[-1]
        if encoding == "sparse" and widths:
            *_, last_bias = (p for name, p in self.mlp.named_parameters() if name.endswith("bias"))
            nn.init.constant_(last_bias, SPARSE_BIAS)

    def forward(self, clouds: Tensor) -> Tensor:
        rows = clouds.flatten(0, 1)
        if self.centred:
            rows = torch.cat([rows, pad(self.ball, (0, rows.shape[1] - 3))])
        points = rows[:, POSITION]
        with torch.autocast(points.device.type, enabled=False):  # half precision blurs a phase
            phases = points @ self.frequencies
        encoded = [COORDINATE_GAIN * points, phases.sin(), phases.cos(), rows[:, SHAPE]]
        features: Tensor = self.mlp(torch.cat(encoded, dim=1))
        if self.centred:
            features, background = features.split([len(rows) - len(self.ball), len(self.ball)])
            features = features - background.mean(0)
        return features.view(*clouds.shape[:2], -1).mT


class PointNet(PooledClassifier):
    """A point is its position, which its weight and `shape_values` other values may follow."""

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
        shape_values: int = 0,
        encoding: str = "centred",
        encoder: Any = None,
    ) -> None:
        """An `encoder` of the user's takes the place of ours, and has its own `channels`."""
        if encoder is None:
            encoder = PointEncoder(
                widths, frequencies, frequency_scale, batch_norm, shape_values, encoding
            )
        sizes = [encoder.channels, *head_widths]
        # Outliers that the pool lets in mostly dilute its vector, which the norm undoes.
        rescale = nn.LayerNorm(encoder.channels, elementwise_affine=False)
        head = nn.Sequential(
            {"sparse": RootNorm(), "centred": rescale, "plain": nn.Identity()}[encoding],
            nn.BatchNorm1d(encoder.channels) if batch_norm else nn.Identity(),
            _mlp(sizes, batch_norm, dropout),
            nn.Linear(sizes[-1], num_classes),
        )
        super().__init__(encoder, pool, head)

    def weights(self, inputs: Tensor) -> Tensor | None:
        return inputs[..., WEIGHT] if inputs.shape[-1] > WEIGHT else None


class RootNorm(nn.Module):
    """Square roots, then unit size: that a patch is there counts for more than how much of it."""

    def forward(self, pooled: Tensor) -> Tensor:
        roots = pooled * (pooled.abs() + ROOT_FLOOR).rsqrt()
        return nn.functional.rms_norm(roots, roots.shape[1:], eps=ROOT_FLOOR**2)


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
