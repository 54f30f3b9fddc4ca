"""How any image becomes a sample, and images from the user's own folders."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL.Image import Image
from torch import Tensor
from torchvision.transforms import v2

from ddn_apps.data.classification import ClassificationData, sources
from ddn_apps.data.files.images import IMAGE_SUFFIXES, Levels, read_image, survey_image
from ddn_apps.data.files.layout import read_all
from ddn_apps.data.module import Outliers, Splits

FEW_GREYS = 32

logger = logging.getLogger(__name__)


@dataclass(kw_only=True, eq=False)
class ImageData(ClassificationData):
    """Samples are `(3, image_size, image_size)`, from 0 to 1."""

    image_size: int = 224
    levels: Sequence[float] | str | None = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        crop = v2.RandomResizedCrop(self.image_size, scale=(0.5, 1.0))
        self.augmentation = v2.Compose([crop, v2.RandomHorizontalFlip()])

    @property
    def suffixes(self) -> Collection[str]:
        return IMAGE_SUFFIXES

    def image(self, source: Any, rng: np.random.Generator) -> Image:
        return read_image(source, self._levels)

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

    def from_file(self, path: Path, index: int | None = None) -> Tensor:
        image = read_image(path, self._levels)
        self._warn_of_lost_contrast({path: survey_image(path).levels})
        return self._centre_square(image)

    def checked(self, splits: Splits) -> Splits:
        """Decode every file once now, so that a bad one cannot stop a later epoch."""
        paths = sources(splits)
        levels = dict(zip(paths, read_all(paths, self._survey, "Checking images"), strict=True))
        training = [own for path, _ in splits.get("train", ()) if (own := levels[path])]
        if self.levels == "auto" and training:
            black, white = min(map(min, training)), max(map(max, training))
            self.facts.levels = [black, white if white > black else black + 1]
        if deep := [path for path in paths if levels[path]]:
            if not self._levels:  # those outside their type's range are then refused
                read_all(deep, lambda path: read_image(path).size, "Checking levels")
            else:
                note = "{:,} images have over 8 bits. Black is {:g} in them, and white is {:g}"
                self.findings.notes.append(note.format(len(deep), *self._levels))
        self._warn_of_lost_contrast(levels)
        return splits

    @property
    def _levels(self) -> Levels | None:
        chosen = self.facts.levels if isinstance(self.levels, str) else self.levels
        return (chosen[0], chosen[1]) if chosen else None

    def _survey(self, path: Path) -> Levels | None:
        size, levels = survey_image(path)
        self.findings.sizes.append(size)
        return levels

    def _warn_of_lost_contrast(self, levels: Mapping[Path, Levels | None]) -> None:
        def greys(own: Levels) -> float:
            black, white = self._levels or (0, 1 if own[1] <= 1 else 65535)
            return 256 * (min(own[1], white) - max(own[0], black)) / (white - black)

        flat = {
            p: own
            for p, own in levels.items()
            if own and own[0] < own[1] and greys(own) < FEW_GREYS
        }
        if flat:
            path, own = next(iter(flat.items()))
            logger.warning(
                "%d image(s) of over 8 bits keep fewer than %d greys, such as %s, with levels from "
                "%g to %g. data.levels=BLACK,WHITE sets the range.",
                *(len(flat), FEW_GREYS, path, *own),
            )

    def _centre_square(self, image: Image) -> Tensor:
        if image.size != (self.image_size, self.image_size):
            square = v2.functional.center_crop(image, [min(image.size)])
            image = v2.functional.resize(square, [self.image_size])
        pixels: Tensor = v2.functional.pil_to_tensor(image) / 255
        return pixels


class ImageFolder(ImageData):
    def load(self) -> Splits:
        return self.checked(self.class_folders())


def occluded(pixels: Tensor, fraction: float, rng: np.random.Generator) -> Tensor:
    """A copy of a square image with that share of its area under a square of coloured noise."""
    size = pixels.shape[-1]
    side = round(size * fraction**0.5)
    top, left = rng.integers(size - side + 1, size=2)
    covered = pixels.clone()
    covered[:, top : top + side, left : left + side] = torch.from_numpy(rng.random((3, side, side)))
    return covered
