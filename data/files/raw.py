"""Bare rows of float32, as KITTI and nuScenes keep their lidar sweeps."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ddn_apps.data.files.columns import Columns, check_count
from ddn_apps.data.files.text import read_bytes
from ddn_apps.errors import UserError

RAW_SUFFIX = ".bin"
RAW_ADVICE = (
    "a .bin file does not say how wide its rows are, so name their values, as in "
    "data.columns=x,y,z,intensity for KITTI and data.columns=x,y,z,intensity,ring for nuScenes"
)


def read_raw(path: Path, names: Sequence[str]) -> Columns:
    if not names:
        raise UserError(f"{path}: {RAW_ADVICE}; predict takes them as --columns")
    content = read_bytes(path)
    count, surplus = divmod(len(content), 4 * len(names))
    if surplus:
        raise UserError(
            f"{path}: is cut off, or data.columns is wrong: its {len(content):,} bytes are not "
            f"whole rows of {len(names)} float32 values"
        )
    check_count(path, count)
    values = np.frombuffer(content, "<f4").reshape(count, len(names))
    return Columns.of_fields(path, dict(zip(names, values.T, strict=True)))
