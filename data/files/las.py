"""LAS and LAZ, the formats of airborne and mobile surveys."""

import struct
from pathlib import Path
from typing import Any, BinaryIO

from ddn_apps.data.files.columns import Columns, check_count
from ddn_apps.data.files.text import MAX_FILE_BYTES, bytes_left, opened
from ddn_apps.errors import UserError

_EXTENT = struct.Struct("<4s92xII")  # the signature, where the points start, the records before
_RECORD_BYTES = 54


def read_las(path: Path) -> Columns:
    import laspy

    with opened(path, "LAS") as file:
        size = bytes_left(file)
        signature, start, records = _EXTENT.unpack(file.read(_EXTENT.size))
        if signature != b"LASF" or not records * _RECORD_BYTES <= start <= size:
            raise ValueError("its header does not fit it")
        file.seek(0)
        reader = laspy.open(file, closefd=False, read_evlrs=False)
        header = reader.header
        count, row_bytes = header.point_count, header.point_format.size
        check_count(path, count)
        if (needed := count * row_bytes) > MAX_FILE_BYTES:
            raise UserError(f"{path}: unpacks to {needed:,} bytes; the limit is {MAX_FILE_BYTES:,}")
        held = (size - start) // row_bytes
        if header.are_points_compressed:
            held = _room_in_chunks(file, header, size)
        if held < count:
            raise UserError(f"{path}: is cut off: it holds at most {held:,} of {count:,} points")
        # A writer that was stopped leaves the count short. Only newer versions put more after it.
        if held > count and not header.are_points_compressed and header.version.minor < 3:
            raise UserError(f"{path}: goes on after the {count:,} points that its header announces")
        file.seek(start)
        points = reader.read_points(count)
        # These are views, which apply the scale and offset in float64 to the rows that are taken.
        names = [
            n.lower() if n in ("X", "Y", "Z") else n for n in points.point_format.dimension_names
        ]
        fields = {name: points[name] for name in names}
        return Columns.of_fields(path, {n: v for n, v in fields.items() if len(v.shape) == 1})


def _room_in_chunks(file: BinaryIO, header: Any, size: int) -> int:
    """From the table at the end of a LAZ file, which the decoder trusts and so is checked first."""
    import lazrs

    start = header.offset_to_point_data
    file.seek(start)
    (table,) = struct.unpack("<q", file.read(8))
    if table == -1:  # written to a stream, so the table's place comes last
        file.seek(size - 8)
        (table,) = struct.unpack("<q", file.read(8))
    if not start < table <= size - 8:
        raise ValueError("its table of chunks is missing")
    file.seek(table)
    if struct.unpack("<4xI", file.read(8))[0] > table - start:
        raise ValueError("its table of chunks is too long")
    file.seek(start)
    layout = lazrs.LazVlr(header.vlrs.get("LasZipVlr")[0].record_data)
    chunks = lazrs.read_chunk_table(file, layout)
    too_wide = any(points * layout.item_size() > MAX_FILE_BYTES for points, _ in chunks)
    if too_wide or sum(length for _, length in chunks) > table - start:
        raise ValueError("its chunks do not fit it")
    return sum(points for points, _ in chunks)
