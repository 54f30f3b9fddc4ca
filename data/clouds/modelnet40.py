"""ModelNet40 (Wu et al., 2015), as clouds in PointNet's HDF5 layout."""

from pathlib import Path

import h5py
import numpy as np

from ddn_apps.data.clouds.module import CloudData
from ddn_apps.data.download import fetch_archive
from ddn_apps.data.files.text import read_text
from ddn_apps.data.geometry import normalised
from ddn_apps.data.module import Splits
from ddn_apps.errors import UserError

URLS = ["https://huggingface.co/datasets/Msun/modelnet40/resolve/main/modelnet40_ply_hdf5_2048.zip"]
MD5 = "5ae9e37d1527ff1500e41a7e9e2d50e4"


class ModelNet40(CloudData):
    def load(self) -> Splits:
        if not self._find():
            fetch_archive(URLS, self.folder, md5=MD5)
        folder = self._find()
        if not folder:
            raise UserError(f"{self.folder}: holds no modelnet40_ply_hdf5_*/shape_names.txt.")
        classes = read_text(folder / "shape_names.txt").split()
        splits = self.with_validation(classes, _read(folder, "train"), _read(folder, "test"))
        return {
            split: [(normalised(cloud).astype(np.float32), label) for cloud, label in items]
            for split, items in splits.items()
        }

    def _find(self) -> Path | None:
        folders = [self.folder, *sorted(self.folder.glob("modelnet40_ply_hdf5_*"), reverse=True)]
        return next((path for path in folders if (path / "shape_names.txt").is_file()), None)


def _read(folder: Path, split: str) -> list[tuple[np.ndarray, int]]:
    items: list[tuple[np.ndarray, int]] = []
    # The listed paths start in the folder that PointNet's own code ran from.
    for listed in read_text(folder / f"{split}_files.txt").split():
        path = folder / Path(listed).name
        try:
            with h5py.File(path) as file:
                clouds, labels = file["data"][:], file["label"][:].ravel().tolist()
        except (OSError, KeyError) as error:
            raise UserError(
                f"{path}: missing or damaged ({error}). Remove {folder} to download it again."
            ) from None
        items += zip(clouds, labels, strict=True)
    return items
