"""NumPy's NPY and NPZ files. Nothing in them is ever unpickled."""

import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from ddn_apps.data.files.columns import Column, Columns, check_count, spread
from ddn_apps.data.files.text import MAX_FILE_BYTES, bytes_left, opened
from ddn_apps.errors import UserError

ARRAY_SUFFIXES = (".npy", ".npz")
MAX_USUAL_COLUMNS = 16


def read_array(path: Path, keys: tuple[str, ...]) -> Columns:
    """The file's one table of numbers. Among several in an NPZ file, `keys` say which."""
    with opened(path, "a NumPy file") as file:
        is_archive = file.read(2) == b"PK"
        file.seek(0)
        if not is_archive:
            return array_columns(path, _load(path, file, bytes_left(file)), {})
        with zipfile.ZipFile(file) as archive:

            def load(name: str) -> np.ndarray:
                return _load(path, archive.open(name), archive.getinfo(name).file_size)

            array = load(chosen := _choose(path, archive, keys))
            others = (n for n in archive.namelist() if n != chosen and n.endswith(".npy"))
            beside = [n for n in others if is_per_point(*_header(archive.open(n)), array.shape)]
            return array_columns(path, array, {name[:-4]: load(name) for name in beside})


def is_per_point(shape: tuple[int, ...], dtype: np.dtype, points_shape: tuple[int, ...]) -> bool:
    """Whether an array has a number, or a few, for each of the points."""
    grid = points_shape[:-1]
    fits = shape[: len(grid)] == grid and math.prod(shape[len(grid) :]) <= MAX_USUAL_COLUMNS
    return bool(grid) and fits and dtype.kind in "fiub"


def array_columns(path: Path, array: np.ndarray, beside: Mapping[str, np.ndarray]) -> Columns:
    """A table, or an organised scan with a point at each pixel, and arrays that go with it."""
    extras: dict[str, Column] = {}
    for name, values in beside.items():
        extras |= spread(name, values.reshape(math.prod(array.shape[:-1]), -1))
    if array.dtype.names and array.ndim in (1, 2):
        fields: dict[str, Column] = {}
        for name in array.dtype.names:
            if array.dtype[name].kind in "fiu":
                fields[name] = array[name].ravel()
        return Columns(path, list(fields.values()), list(fields))
    if array.ndim == 3 and len(array) == 3 and min(array.shape[1:]) > MAX_USUAL_COLUMNS:
        array, extras = np.moveaxis(array, 0, 2), {}
    if array.ndim == 3 and (len(array) == 1 or 3 <= array.shape[2] <= MAX_USUAL_COLUMNS):
        array = array.reshape(-1, array.shape[2])
    if array.ndim != 2 or array.dtype.kind not in "fiu":
        raise UserError(
            f"{path}: holds {array.dtype} of shape {array.shape}, and not real numbers of shape "
            "(rows, columns) or (height, width, columns); save one such array to a file"
        )
    check_count(path, len(array), "rows")
    return Columns(path, array.T, [""] * array.shape[1], extras=extras)


def _choose(path: Path, archive: zipfile.ZipFile, keys: tuple[str, ...]) -> str:
    members = {name[:-4]: name for name in archive.namelist() if name.endswith(".npy")}
    named = [name for key in keys for stem, name in members.items() if stem.lower() == key]
    if named or len(members) == 1:
        return (named or list(members.values()))[0]
    tables = [name for name in members.values() if len(_header(archive.open(name))[0]) == 2]
    if len(tables) != 1:
        raise UserError(
            f"{path}: holds the arrays {list(members)}; name the one to use {keys[0]!r}"
        )
    return tables[0]


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    version = npy.read_magic(file)
    read = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _load(path: Path, file: IO[bytes], stored: int) -> np.ndarray:
    shape, dtype = _header(file)
    if dtype.hasobject:
        raise UserError(
            f"{path}: holds pickled Python objects, which are never loaded; save numbers"
        )
    check_count(path, max(shape, default=1) if all(shape) else 0, "rows")
    if (size := math.prod(shape) * dtype.itemsize) > MAX_FILE_BYTES:
        raise UserError(f"{path}: unpacks to {size:,} bytes; the limit is {MAX_FILE_BYTES:,}")
    if size > stored:
        raise UserError(f"{path}: is cut off: it has {stored:,} of {size:,} bytes")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)
