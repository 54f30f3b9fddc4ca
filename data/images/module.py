"""How any image becomes a sample, and images from the user's own folders."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL.Image import Image
from torch import Tensor
from torchvision.transforms import v2

from ddn_apps.data.classification import ClassificationData, sources
from ddn_apps.data.files.images import IMAGE_SUFFIXES, read_image
from ddn_apps.data.files.layout import read_all
from ddn_apps.data.module import Outliers, Splits


@dataclass(kw_only=True, eq=False)
class ImageData(ClassificationData):
    """Samples are `(3, image_size, image_size)`, from 0 to 1."""

    image_size: int = 224

    def __post_init__(self) -> None:
        super().__post_init__()
        crop = v2.RandomResizedCrop(self.image_size, scale=(0.5, 1.0))
        self.augmentation = v2.Compose([crop, v2.RandomHorizontalFlip()])

    def image(self, source: Any, rng: np.random.Generator) -> Image:
        return read_image(source)

    def sample(
        self, item: tuple[Any, int], rng: np.random.Generator, train: bool, outliers: Outliers
    ) -> tuple[Tensor, int]:
        source, label = item
        image = self.image(source, rng)
        if train and self.augment:
            # torchvision draws from torch's global generator.
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(int(rng.integers(2**63)))
                image = self.augmentation(image)
        pixels = self._centre_square(image)
        return occluded(pixels, outliers.fraction, rng) if outliers.fraction else pixels, label

    def from_file(self, path: Path) -> Tensor:
        return self._centre_square(read_image(path))

    def checked(self, splits: Splits) -> Splits:
        """Decode every file once now, so that a bad one cannot stop a later epoch."""
        read_all(sources(splits), lambda path: read_image(path).size, "Checking images")
        return splits

    def _centre_square(self, image: Image) -> Tensor:
        if image.size != (self.image_size, self.image_size):
            square = v2.functional.center_crop(image, [min(image.size)])
            image = v2.functional.resize(square, [self.image_size])
        pixels: Tensor = v2.functional.pil_to_tensor(image) / 255
        return pixels


class ImageFolder(ImageData):
    def load(self) -> Splits:
        return self.checked(self.class_folders(IMAGE_SUFFIXES))


def occluded(pixels: Tensor, fraction: float, rng: np.random.Generator) -> Tensor:
    """A copy of a square image with that share of its area under a square of coloured noise."""
    size = pixels.shape[-1]
    side = round(size * fraction**0.5)
    top, left = rng.integers(size - side + 1, size=2)
    covered = pixels.clone()
    covered[:, top : top + side, left : left + side] = torch.from_numpy(rng.random((3, side, side)))
    return covered
