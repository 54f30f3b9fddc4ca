"""ModelNet40 (Wu et al., 2015), as clouds in PointNet's HDF5 layout."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ddn_apps.data.clouds.module import CloudData
from ddn_apps.data.download import fetch_archive
from ddn_apps.data.files.clouds import scan_of
from ddn_apps.data.files.columns import Columns
from ddn_apps.data.files.scan import Scan
from ddn_apps.data.files.sets import read_sets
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
        found = read_sets(folder, self._scan)
        if not {"train", "test"} <= found.splits.keys():
            raise UserError(f"{folder}: needs both a training and a test set.")
        splits = self.with_validation(found.classes, found.splits["train"], found.splits["test"])
        return self.with_clouds(splits, found.scans)

    def _scan(self, columns: Columns) -> Scan:
        # These are samples of meshes, and have no filler.
        scan = scan_of(columns, replace(self.reading, drop_filler=False, most=None))
        scan.values[:, :3] = normalised(scan.values[:, :3])
        return self.noted(scan._replace(values=scan.values.astype(np.float32), filler=0))

    def _find(self) -> Path | None:
        folders = [self.folder, *sorted(self.folder.glob("modelnet40_ply_hdf5_*"), reverse=True)]
        return next((path for path in folders if (path / "shape_names.txt").is_file()), None)
