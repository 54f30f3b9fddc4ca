"""A torchvision network without its pool and head, cut into stages that can be frozen."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, Self

import torch
import torchvision
from torch import Tensor, nn

FAMILIES = ("*resnet*", "resnext*", "convnext*", "efficientnet*", "mobilenet*")
IMAGENET = {"mean": (0.485, 0.456, 0.406), "std": (0.229, 0.224, 0.225)}


def backbone_names() -> list[str]:
    return ["small", *torchvision.models.list_models(torchvision.models, include=FAMILIES)]


def convolutional_part(name: str) -> nn.Sequential:
    """The layers before the global pool, at random, under torchvision's names for their weights."""
    if name == "small":
        return _small_network()
    network = torchvision.models.get_model(name, weights=None)
    trunk = nn.Sequential()
    for child_name, child in network.named_children():
        if child_name in ("avgpool", "classifier"):
            break
        trunk.add_module(child_name, child)
    return trunk


def pixel_statistics(name: str) -> dict[str, tuple[float, ...]]:
    """The mean and deviation that this network's published weights expect."""
    if name == "small":
        return dict(IMAGENET)
    transforms = torchvision.models.get_model_weights(name).DEFAULT.transforms()
    return {"mean": tuple(transforms.mean), "std": tuple(transforms.std)}


class Backbone(nn.Module):
    """Images `(b, 3, h, w)` from 0 to 1, to feature maps.

    A stage is a run of blocks with one resolution. All but the last `trainable_stages` are frozen,
    batch-norm statistics included; None trains them all.
    """

    mean: Tensor
    std: Tensor

    def __init__(
        self,
        trunk: nn.Sequential,
        trainable_stages: int | None = None,
        statistics: Mapping[str, tuple[float, ...]] = IMAGENET,
    ) -> None:
        super().__init__()
        is_special = statistics != IMAGENET
        for name, values in statistics.items():
            self.register_buffer(name, torch.tensor(values).view(3, 1, 1), persistent=is_special)
        if is_special:
            self.register_load_state_dict_pre_hook(_assume_imagenet)  # type: ignore[no-untyped-call]
        self.stages, self.channels = _stages(getattr(trunk, "features", trunk))
        trainable = len(self.stages) if trainable_stages is None else trainable_stages
        self.frozen_stages = max(0, len(self.stages) - trainable)
        self.stages[: self.frozen_stages].requires_grad_(False)
        self.train()

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.stages[: self.frozen_stages].eval()
        return self

    def forward(self, images: Tensor) -> Tensor:
        return self.feature_maps(images)[-1]

    def feature_maps(self, images: Tensor) -> list[Tensor]:
        maps = [((images - self.mean) / self.std).contiguous(memory_format=torch.channels_last)]
        for stage in self.stages:
            maps.append(stage(maps[-1]))
        return maps[1:]


def _assume_imagenet(backbone: nn.Module, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """A checkpoint that holds no pixel statistics was trained with ImageNet's."""
    for name, values in IMAGENET.items():
        state.setdefault(prefix + name, torch.tensor(values).view(3, 1, 1))


@torch.no_grad()
def _stages(blocks: nn.Sequential) -> tuple[nn.Sequential, list[int]]:
    """Group the blocks by the size of what they give for a probe, and count their channels."""
    stages: dict[int, nn.Sequential] = {}
    channels = {}
    probe = torch.zeros(1, 3, 64, 64)
    for block in blocks.eval():
        probe = block(probe)
        stages.setdefault(probe.shape[-1], nn.Sequential()).append(block)
        channels[probe.shape[-1]] = probe.shape[1]
    return nn.Sequential(*stages.values()), list(channels.values())


def _small_network() -> nn.Sequential:
    """Five convolutions that train quickly on a CPU."""
    blocks = []
    for (size_in, size_out), stride in zip(
        pairwise((3, 16, 32, 32, 64, 128)), (1, 2, 1, 2, 1), strict=True
    ):
        convolution = nn.Conv2d(size_in, size_out, 3, stride, padding=1, bias=False)
        blocks.append(nn.Sequential(convolution, nn.BatchNorm2d(size_out), nn.ReLU(inplace=True)))
    return nn.Sequential(*blocks)
