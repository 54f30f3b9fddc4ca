"""The Point Cloud Library's PCD, as text, binary or compressed, with headers of any version."""

import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ddn_apps.data.files.columns import Column, Columns, check_count
from ddn_apps.data.files.number_lines import NumberLines
from ddn_apps.data.files.text import MAX_FILE_BYTES, as_plain_text, bytes_left, opened
from ddn_apps.errors import UserError

_MAX_HEADER_LINES = 32
_MAX_VALUES = 4096  # for each point; the longest of PCL's descriptors has 1,980
_PAGE_BYTES = 4096
_LZF_MOST_GAIN = 88  # 264 bytes from 3


def read_pcd(path: Path) -> Columns:
    with opened(path, "PCD") as file:
        is_binary = b"DATA BINARY" in b" ".join(file.read(2**16).upper().split())
        file.seek(0)
        lines = NumberLines(path, file if is_binary else as_plain_text(path, file))
        encoding, count, row = _read_header(lines)
        names = row.names or ()
        if encoding == "ascii":
            fields = dict(zip(names, lines.rows(count, len(names)).T, strict=True))
            lines.check_ended()
        else:
            read = _read_binary if encoding == "binary" else _read_compressed
            records = read(path, file, count, row)
            fields = dict(zip(names, (records[n] for n in records.dtype.names or ()), strict=True))
        for name in names:
            if name.lower() in ("rgb", "rgba") and row[name].itemsize == 4:
                with np.errstate(all="ignore"):
                    fields |= _unpacked(fields.pop(name).astype(row[name], copy=False))
    # pypcd4 gives padding a name that starts so.
    return Columns.of_fields(path, {n: v for n, v in fields.items() if not n.startswith("#")})


def _read_header(lines: NumberLines) -> tuple[str, int, np.dtype]:
    """The encoding, the number of points and the type of one. Old headers leave much unsaid."""
    from pypcd4.pypcd4 import MetaData

    header: dict[str, list[str]] = {}
    for _ in range(_MAX_HEADER_LINES):
        key, *values = lines.words() or [""]
        header[key.upper()] = values
        if key.upper() in ("DATA", ""):
            break
    fields = header.get("FIELDS") or header.get("COLUMNS")
    encoding = "".join(header.get("DATA", [])).lower()
    if not fields or encoding not in ("ascii", "binary", "binary_compressed"):
        raise UserError(f"{lines.path}: is cut off or not PCD: it has no whole FIELDS or DATA line")
    grid = int(header.get("WIDTH", ["0"])[0]) * int(header.get("HEIGHT", ["1"])[0])
    count = int(header["POINTS"][0]) if "POINTS" in header else grid
    check_count(lines.path, count)
    if count < 0 or grid not in (0, count):
        raise UserError(f"{lines.path}: announces {count:,} points, and a grid of {grid:,}")
    described = {"FIELDS": fields}
    for key, usual in {"SIZE": "4", "TYPE": "F", "COUNT": "1"}.items():
        described[key] = header.get(key, [usual] * len(fields))
        if len(described[key]) != len(fields):
            raise UserError(f"{lines.path}: its {key} line does not fit its {len(fields)} FIELDS")
    if (width := sum(map(int, described["COUNT"]))) > _MAX_VALUES:
        raise UserError(f"{lines.path}: has {width:,} values a point; the limit is {_MAX_VALUES:,}")
    current = [f"{key} {' '.join(values)}" for key, values in described.items()]
    metadata = MetaData.parse_header([*current, f"WIDTH {count}", f"POINTS {count}"])
    return encoding, count, metadata.build_dtype()


def _read_binary(path: Path, file: BinaryIO, count: int, row: np.dtype) -> np.ndarray:
    start, size = file.tell(), count * row.itemsize
    if (surplus := bytes_left(file) - size) < 0:
        raise UserError(f"{path}: is cut off: {-surplus:,} bytes of {count:,} points are missing")
    # PCL pads a file by a page: early versions before the points, and later ones after them.
    file.seek(start + size)
    if file.read().strip(b"\0\r\n"):
        file.seek(start)
        if start + surplus != _PAGE_BYTES or file.read(surplus).strip(b"\0 "):
            raise UserError(f"{path}: goes on after the {count:,} points that its header announces")
        start = _PAGE_BYTES
    file.seek(start)
    return np.frombuffer(file.read(size), row)


def _read_compressed(path: Path, file: BinaryIO, count: int, row: np.dtype) -> np.ndarray:
    from pypcd4.pypcd4 import PointCloud

    packed, size = struct.unpack("<II", file.read(8))
    if packed > bytes_left(file) or size > _LZF_MOST_GAIN * packed or size != count * row.itemsize:
        raise UserError(f"{path}: is cut off or damaged: it does not hold its {count:,} points")
    if size > MAX_FILE_BYTES:
        raise UserError(f"{path}: unpacks to {size:,} bytes; the limit is {MAX_FILE_BYTES:,}")
    file.seek(0)
    return PointCloud.from_fileobj(file).pc_data  # type: ignore[arg-type]


def _unpacked(colours: Column) -> dict[str, Column]:
    """PCL keeps a colour in the bytes of one number, which may be declared a float."""
    blue, green, red, _ = colours[:, None].view(np.uint8).T
    return {"red": red, "green": green, "blue": blue}
