"""NumPy's NPY and NPZ files. Nothing in them is ever unpickled."""

import io
import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from ddn_apps.data.files.columns import Columns, check_count
from ddn_apps.data.files.text import MAX_FILE_BYTES, read_bytes
from ddn_apps.errors import UserError

ARRAY_SUFFIXES = (".npy", ".npz")


def read_array(path: Path, keys: tuple[str, ...]) -> Columns:
    """The file's one table of numbers. Among several in an NPZ file, `keys` say which."""
    content = read_bytes(path)
    check_count(path, len(content[:1]), "array")
    try:
        if content.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                array = _load(path, archive.open(_choose(path, archive, keys)))
        else:
            array = _load(path, io.BytesIO(content))
    except UserError:
        raise
    except Exception as error:  # NumPy's header parser and zipfile raise many kinds
        raise UserError(f"{path}: is cut off, damaged or not a NumPy file ({error})") from error
    names = list(array.dtype.names or ())
    if names and array.ndim == 1:
        names = [name for name in names if array.dtype[name].kind in "fiu"]
        array = np.array([array[name] for name in names]).T
    if array.ndim == 3 and len(array) == 1:
        array = array[0]
    if array.ndim != 2 or array.dtype.kind not in "fiu":
        raise UserError(
            f"{path}: holds {array.dtype} of shape {array.shape}, and not real numbers of shape "
            "(rows, columns); save one such array to a file"
        )
    with np.errstate(all="ignore"):  # values that do not survive the cast are named later
        return Columns(path, array.astype(np.float64), names or [""] * array.shape[1])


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


def _load(path: Path, file: IO[bytes]) -> np.ndarray:
    shape, dtype = _header(file)
    if dtype.hasobject:
        raise UserError(
            f"{path}: holds pickled Python objects, which are never loaded; save numbers"
        )
    check_count(path, max(shape, default=1) if all(shape) else 0, "rows")
    if (size := math.prod(shape) * dtype.itemsize) > MAX_FILE_BYTES:
        raise UserError(f"{path}: unpacks to {size:,} bytes; the limit is {MAX_FILE_BYTES:,}")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)
