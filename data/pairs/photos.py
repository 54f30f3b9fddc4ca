"""Pairs of keypoint sets whose features a backbone reads from photos."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from filelock import FileLock
from torch import Tensor

from ddn_apps.atomic import atomic_write
from ddn_apps.data.cache import cache_folder
from ddn_apps.data.files.progress import progress_bar
from ddn_apps.data.pairs.module import PairData, PointSet


@dataclass(kw_only=True, eq=False)
class PhotoPairs(PairData):
    """`load` keeps every photo's keypoints in `sets`, with their places in it as features."""

    image_size: int = 256

    def __post_init__(self) -> None:
        super().__post_init__()
        self.sets: list[PointSet] = []

    def replace_photos(self, describe: Callable[[Tensor, Tensor], Tensor], identity: bytes) -> None:
        """Swap each photo for the features that a frozen network finds at its keypoints.

        They are cached on disk, under the photos and the `identity` of the network.
        """
        digest = hashlib.sha256(identity)
        for one in self.sets:
            digest.update(np.asarray(one.photo).tobytes() + one.features.tobytes())
        path = cache_folder() / "features" / f"{digest.hexdigest()[:32]}.npy"
        with FileLock(path.with_suffix(".lock")):
            try:
                features = np.load(path)
            except (OSError, ValueError, EOFError):
                features = self._described(describe)
                with atomic_write(path) as file:
                    np.save(file, features)
        self.sets = [PointSet(one.points, f) for one, f in zip(self.sets, features, strict=True)]

    def drop_photos(self) -> None:
        """For a model that reads geometry alone."""
        self.sets = [PointSet(one.points, one.features[:, :0]) for one in self.sets]

    @torch.no_grad()
    def _described(self, describe: Callable[[Tensor, Tensor], Tensor]) -> np.ndarray:
        features = []
        with progress_bar() as bar:
            for one in bar.track(self.sets, description="Describing keypoints"):
                batch = one.as_batch()
                assert batch.photos is not None
                features.append(describe(batch.photos, batch.features)[0].numpy())
        return np.stack(features)
