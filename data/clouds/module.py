"""How any cloud becomes a sample, and clouds from the user's own folders."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddn_apps.data.classification import ClassificationData, sources
from ddn_apps.data.clouds.strays import with_strays
from ddn_apps.data.files.clouds import CLOUD_SUFFIXES, read_cloud
from ddn_apps.data.files.layout import read_all
from ddn_apps.data.geometry import normalised
from ddn_apps.data.module import Outliers, Splits

STRETCH = 0.1
POINTS_HELD = 8192  # of each file, in memory, unless a sample needs more


@dataclass(kw_only=True, eq=False)
class CloudData(ClassificationData):
    """Samples are `(n, 3)` clouds of radius 1."""

    num_points: int = 256
    test_points: int | None = None

    def cloud(self, source: Any, count: int, rng: np.random.Generator) -> np.ndarray:
        """`count` points of a normalised cloud. A smaller one is repeated evenly."""
        chosen: np.ndarray = source[np.resize(rng.permutation(len(source)), count)]
        return chosen

    def sample(
        self, item: tuple[Any, int], rng: np.random.Generator, train: bool, outliers: Outliers
    ) -> tuple[Tensor, int]:
        source, label = item
        cloud = self.cloud(source, self.num_points if train else self._test_count, rng)
        if train and self.augment:
            cloud = cloud * rng.uniform(1 - STRETCH, 1 + STRETCH, 3)
        if outliers.fraction:
            cloud = with_strays(cloud, outliers, rng)
        return torch.from_numpy(cloud).float(), label

    def from_file(self, path: Path) -> Tensor:
        rng = np.random.default_rng(0)
        return torch.from_numpy(CloudData.cloud(self, self.read(path), self._test_count, rng))

    def read(self, path: Path) -> np.ndarray:
        cloud = normalised(read_cloud(path)).astype(np.float32)
        held = max(POINTS_HELD, self.num_points, self._test_count)
        return cloud[np.random.default_rng(0).permutation(len(cloud))[:held]]

    @property
    def _test_count(self) -> int:
        return self.test_points or self.num_points


class CloudFolder(CloudData):
    def load(self) -> Splits:
        splits = self.class_folders(CLOUD_SUFFIXES)
        paths = sources(splits)
        clouds = dict(zip(paths, read_all(paths, self.read, "Reading clouds"), strict=True))
        return {
            split: [(clouds[path], label) for path, label in items]
            for split, items in splits.items()
        }
