"""A point cloud from any file that holds one: a mesh, an array or a text table."""

import hashlib
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ddn_apps.atomic import atomic_write
from ddn_apps.data.cache import cache_folder
from ddn_apps.data.files.arrays import ARRAY_SUFFIXES, read_array
from ddn_apps.data.files.columns import Columns
from ddn_apps.data.files.meshes import MESH_SUFFIXES, parse_mesh
from ddn_apps.data.files.surface import sample_surface
from ddn_apps.data.files.tables import TABLE_SUFFIXES, read_table
from ddn_apps.data.files.text import read_bytes
from ddn_apps.errors import UserError

CLOUD_SUFFIXES = MESH_SUFFIXES + ARRAY_SUFFIXES + TABLE_SUFFIXES
MESH_SAMPLES = 4096
POINT_KEYS = ("points", "xyz", "vertices", "pos")

_SAMPLES_FOLDER = f"mesh-samples-v1-{MESH_SAMPLES}"  # renamed whenever the sampling changes
_MAX_USUAL_COLUMNS = 16


def read_cloud(path: Path) -> np.ndarray:
    """`(n, 3)` float64 points in the file's own coordinates. A mesh is sampled by area."""
    if path.suffix.lower() in MESH_SUFFIXES:
        return _mesh_points(path)
    columns = _point_per_row(read_columns(path, POINT_KEYS))
    return columns.take(columns.position_first(3)[:3])


def read_columns(path: Path, keys: tuple[str, ...]) -> Columns:
    """The numbers in an array or a text table. `keys` choose among an NPZ file's arrays."""
    if path.suffix.lower() in ARRAY_SUFFIXES:
        return read_array(path, keys)
    if path.suffix.lower() in TABLE_SUFFIXES:
        return read_table(path)
    raise UserError(f"{path}: has none of the extensions {', '.join(CLOUD_SUFFIXES)}")


def _point_per_row(columns: Columns) -> Columns:
    rows, width = columns.values.shape
    if columns.axes() or width <= max(rows, 3):
        return columns
    if rows == 3 and width > _MAX_USUAL_COLUMNS:
        return replace(columns, values=columns.values.T, names=list("xyz"), lines=(), texts=())
    if width > _MAX_USUAL_COLUMNS or (rows == 3 and not columns.lines):
        raise UserError(
            f"{columns.path}: has {rows} rows of {width} values, so a point may be a row or a "
            "column; save it with one row of x, y, z for each point"
        )
    return columns


def _mesh_points(path: Path) -> np.ndarray:
    content = read_bytes(path)
    name = f"{hashlib.sha256(content).hexdigest()}{path.suffix.lower()}.samples"
    entry = cache_folder() / _SAMPLES_FOLDER / name
    with suppress(OSError):
        stored = entry.read_bytes()
        if stored == _sealed(samples := stored[: MESH_SAMPLES * 3 * 8]):
            return np.frombuffer(samples, "<f8").reshape(-1, 3).astype(np.float64)
    mesh = parse_mesh(path, content)
    if not (mesh.sizes >= 3).any():
        return mesh.vertices
    points = sample_surface(path, mesh, MESH_SAMPLES)
    with suppress(OSError), atomic_write(entry) as file:
        file.write(_sealed(points.astype("<f8").tobytes()))
    return points


def _sealed(samples: bytes) -> bytes:
    """With a checksum, so that a damaged entry is made again and never trusted."""
    return samples + hashlib.sha256(samples).digest()
