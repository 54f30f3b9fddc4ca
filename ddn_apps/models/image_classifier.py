"""An image backbone with its global pool replaced."""

from typing import cast

from torch import nn

from ddn_apps.models.backbone import Backbone
from ddn_apps.models.classifier import PooledClassifier


class ImageClassifier(PooledClassifier):
    def __init__(
        self, backbone: nn.Module, pool: nn.Module, num_classes: int, *, dropout: float
    ) -> None:
        channels = (
            backbone.channels[-1]
            if isinstance(backbone, Backbone)
            else cast(int, backbone.channels)
        )
        linear = nn.Linear(channels, num_classes)
        nn.init.zeros_(linear.weight)  # a short run would not unlearn a random start
        head = nn.Sequential(
            # Pools and backbones differ widely in scale; one learning rate then suits them all.
            nn.BatchNorm1d(channels, affine=False),
            nn.Dropout(dropout),
            linear,
        )
        super().__init__(backbone, pool, head)
