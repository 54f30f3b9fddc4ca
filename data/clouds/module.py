"""How any cloud becomes a sample, and clouds from the user's own folders."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddn_apps.data.classification import ClassificationData, sources
from ddn_apps.data.clouds.corruptions import CORRUPTIONS
from ddn_apps.data.clouds.preparation import WeightedCloud
from ddn_apps.data.clouds.strays import with_strays, without_outliers
from ddn_apps.data.files.clouds import CLOUD_SUFFIXES, read_cloud
from ddn_apps.data.files.layout import read_all
from ddn_apps.data.geometry import normalised
from ddn_apps.data.module import Outliers, Splits

PLAIN_POINTS_HELD = 8192  # of each file, in memory, unless a sample needs more


@dataclass(kw_only=True, eq=False)
class CloudData(ClassificationData):
    """Samples have a row for each point, which starts with its position.

    The `weighted` preparation takes outliers as a file would bring them, in the raw cloud. The
    `plain` one gives positions alone, and adds outliers to a cloud that already has radius 1.
    """

    num_points: int = 256
    test_points: int | None = None
    cloud_points: int = 1024
    preparation: str = "weighted"
    shape_scales: Sequence[float] = ()
    stretch: float = 0.1
    remove_outliers: bool = False

    def cloud(self, source: Any, count: int, rng: np.random.Generator) -> np.ndarray:
        """`count` points of a normalised cloud. A smaller one is repeated evenly."""
        chosen: np.ndarray = source[_drawn(len(source), count, rng)]
        return chosen

    def whole(self, source: Any, rng: np.random.Generator) -> np.ndarray:
        """The raw cloud, before any outliers."""
        return _at_most(self.held, source)

    def setup(self, stage: str | None = None) -> None:
        if self.items:
            return
        super().setup(stage)
        if self.for_training and self.preparation == "weighted" and not self.train_outliers:
            # A stored cloud has the same weights in every epoch, and they are half of the work.
            self.items["train"] = [
                (self._weighted(source) if isinstance(source, np.ndarray) else source, label)
                for source, label in self.items["train"]
            ]

    def sample(
        self, item: tuple[Any, int], rng: np.random.Generator, train: bool, outliers: Outliers
    ) -> tuple[Tensor, int]:
        source, label = item
        if self.preparation == "plain":
            return self._plain_sample(source, rng, train, outliers), label
        if not isinstance(source, WeightedCloud):
            source = self._weighted(corrupted(self.whole(source, rng), outliers, rng))
        if not train:
            return self._test_input(source), label
        if self.augment:
            source = source.stretched(self._stretches(rng))
        rows = _drawn(len(source.points), self.num_points, rng)
        return source.described(rows, self.shape_scales), label

    def from_file(self, path: Path) -> Tensor:
        cloud = self.read(path)
        if self.preparation == "plain":
            return torch.from_numpy(cloud[_drawn(len(cloud), self._test_count, _fixed())])
        return self._test_input(self._weighted(cloud))

    def read(self, path: Path) -> np.ndarray:
        if self.preparation == "plain":
            cloud = normalised(read_cloud(path)).astype(np.float32)
            return cloud[_fixed().permutation(len(cloud))[: max(PLAIN_POINTS_HELD, self.held)]]
        return _at_most(self.held, read_cloud(path))

    @property
    def held(self) -> int:
        return max(self.cloud_points, self.num_points, self._test_count)

    @property
    def _test_count(self) -> int:
        return self.test_points or self.num_points

    def _weighted(self, raw: np.ndarray) -> WeightedCloud:
        raw = _at_most(self.held, raw)
        return WeightedCloud.of(without_outliers(raw) if self.remove_outliers else raw)

    def _test_input(self, cloud: WeightedCloud) -> Tensor:
        rows = _drawn(len(cloud.points), self._test_count, _fixed())
        return cloud.described(rows, self.shape_scales)

    def _plain_sample(
        self, source: Any, rng: np.random.Generator, train: bool, outliers: Outliers
    ) -> Tensor:
        count = self.num_points if train else self._test_count
        if outliers.level:
            cloud = corrupted(self.whole(source, rng), outliers, rng)
            return torch.from_numpy(cloud[_drawn(len(cloud), count, rng)]).float()
        cloud = self.cloud(source, count, rng)
        if train and self.augment:
            cloud = cloud * self._stretches(rng)
        if outliers.fraction:
            cloud = with_strays(cloud, outliers, rng)
        return torch.from_numpy(cloud).float()

    def _stretches(self, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(1 - self.stretch, 1 + self.stretch, 3)


class CloudFolder(CloudData):
    def load(self) -> Splits:
        splits = self.class_folders(CLOUD_SUFFIXES)
        paths = sources(splits)
        clouds = dict(zip(paths, read_all(paths, self.read, "Reading clouds"), strict=True))
        return {
            split: [(clouds[path], label) for path, label in items]
            for split, items in splits.items()
        }


def corrupted(raw: np.ndarray, outliers: Outliers, rng: np.random.Generator) -> np.ndarray:
    """Outliers are sized to the clean object, so it is first brought to radius 1."""
    if outliers.level:
        return CORRUPTIONS[outliers.kind](normalised(raw), outliers.level, rng)
    return with_strays(normalised(raw), outliers, rng) if outliers.fraction else raw


def _at_most(count: int, cloud: np.ndarray) -> np.ndarray:
    return cloud if len(cloud) <= count else cloud[_drawn(len(cloud), count, _fixed())]


def _drawn(size: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` rows out of `size`, none twice until all have been drawn."""
    return rng.permutation(size).take(np.arange(count), mode="wrap")


def _fixed() -> np.random.Generator:
    """The same draws each time, so that a cloud gets one answer, in a test and from a file."""
    return np.random.default_rng(0)
