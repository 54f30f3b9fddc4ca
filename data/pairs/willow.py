"""Willow ObjectClass (Cho, Alahari and Ponce, 2013): ten keypoints in each photograph."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from torchvision.transforms.v2.functional import pil_to_tensor

from ddn_apps.data.download import fetch_archive
from ddn_apps.data.files.images import IMAGE_SUFFIXES, read_image
from ddn_apps.data.files.layout import list_files, read_all
from ddn_apps.data.module import Split, Splits
from ddn_apps.data.pairs.module import PointSet, read_set
from ddn_apps.data.pairs.photos import PhotoPairs
from ddn_apps.errors import UserError

URLS = [
    "https://www.di.ens.fr/willow/research/graphlearning/WILLOW-ObjectClass_dataset.zip",
    "https://huggingface.co/heatingma/pygmtools/resolve/main/WILLOW-ObjectClass_dataset.zip",
]
CLASSES = ("Car", "Duck", "Face", "Motorbike", "Winebottle")
KEYPOINTS = 10
TRAINING_PHOTOS = 20


@dataclass(kw_only=True, eq=False)
class Willow(PhotoPairs):
    """Pairs of photos of one class, with the classes in equal shares.

    The first 20 photos of a class, by name, are for training, and the last few of those are held
    out for validation. Test pairs come from the rest.
    """

    def load(self) -> Splits:
        folder = (
            self.folder if (self.folder / "Car").is_dir() else self.folder / "WILLOW-ObjectClass"
        )
        if not folder.is_dir():
            fetch_archive(URLS, self.folder, md5=None)
        self.facts.dimensions, self.facts.all_matched = 2, True
        self.sets = []
        held = min(max(1, round(TRAINING_PHOTOS * self.val_fraction)), TRAINING_PHOTOS - 2)
        choices: dict[Split, list[tuple[range, range]]] = {"train": [], "val": [], "test": []}
        for name in CLASSES:
            photos = self._add_class(folder / name)
            train, val = (
                photos[: TRAINING_PHOTOS - held],
                photos[TRAINING_PHOTOS - held : TRAINING_PHOTOS],
            )
            choices["train"].append((train, train))
            choices["val"].append((val, photos[:TRAINING_PHOTOS]))
            choices["test"].append((photos[TRAINING_PHOTOS:],) * 2)
        return {
            split: [choices[split][i % len(CLASSES)] for i in range(size)]
            for split, size in self.generated_sizes().items()
        }

    def pair(self, item: Any, rng: np.random.Generator) -> tuple[PointSet, PointSet, np.ndarray]:
        firsts, seconds = item
        first = firsts[rng.integers(len(firsts))]
        others = [photo for photo in seconds if photo != first]
        second = others[rng.integers(len(others))]
        return self.sets[first], self.sets[second], np.arange(KEYPOINTS).repeat(2).reshape(-1, 2)

    def from_file(self, path: Path) -> PointSet:
        """Keypoints in pixels, from a `.mat` file or a table, with the photo of the same name."""
        points = _read_mat(path) if path.suffix.lower() == ".mat" else read_set(path)[:, :2]
        siblings = sorted(file for file in path.parent.iterdir() if file.stem == path.stem)
        photos = [file for file in siblings if file.suffix.lower() in IMAGE_SUFFIXES]
        if not photos:
            raise UserError(f"{path}: needs its photo beside it, such as {path.stem}.png.")
        image = read_image(photos[0])
        resized = pil_to_tensor(image.resize((self.image_size, self.image_size))).numpy()
        return PointSet(points, 2 * points / image.size - 1, resized)

    def _add_class(self, folder: Path) -> range:
        read = read_all(list_files(folder, [".mat"]), self.from_file, f"Reading {folder.name}")
        # One face in the published archive has only eight keypoints.
        whole = [one for one in read if len(one.points) == KEYPOINTS]
        if len(whole) < TRAINING_PHOTOS + 2:
            raise UserError(f"{folder}: has {len(whole)} photos, and needs {TRAINING_PHOTOS + 2}.")
        self.sets += whole
        return range(len(self.sets) - len(whole), len(self.sets))


def _read_mat(path: Path) -> np.ndarray:
    try:
        points = np.array(scipy.io.loadmat(path)["pts_coord"], dtype=np.float64).T
    except Exception as error:  # SciPy raises many kinds for a damaged file
        raise UserError(f"{path}: cannot read pts_coord from it: {error}") from None
    if points.shape[1:] != (2,) or not points.size or not np.isfinite(points).all():
        raise UserError(f"{path}: pts_coord must be 2 × n finite numbers.")
    return points
