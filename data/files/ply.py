"""PLY files, as text or in either byte order."""

import io
import re
import struct
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ddn_apps.data.files.columns import Columns, check_count
from ddn_apps.data.files.mesh_text import (
    Line,
    Mesh,
    check_length,
    content_lines,
    parse_faces,
    parse_vertices,
)
from ddn_apps.data.files.number_lines import NumberLines
from ddn_apps.data.files.text import decode
from ddn_apps.errors import UserError

# NumPy and struct share these codes.
_TYPES = {
    **{"char": "b", "uchar": "B", "short": "h", "ushort": "H", "int": "i", "uint": "I"},
    **{"int8": "b", "uint8": "B", "int16": "h", "uint16": "H", "int32": "i", "uint32": "I"},
    **{"int64": "q", "uint64": "Q", "float": "f", "float32": "f", "double": "d", "float64": "d"},
    **{"bool": "B", "half": "e", "float16": "e"},
}
_BYTE_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}


@dataclass
class _Element:
    """A block of `count` rows. Each property has a type, and a list has one for its length too."""

    count: int
    types: dict[str, str] = field(default_factory=dict)
    length_types: dict[str, str] = field(default_factory=dict)


def parse_ply(path: Path, content: bytes) -> Mesh:
    """The vertices and faces of a PLY file. Other elements and properties are passed over."""
    text, binary = content, memoryview(b"")
    end = re.search(rb"[\r\n]end_header[ \t]*(\r?\n|\r)", content)
    if end and re.search(rb"[\r\n]\s*format\s+binary", content[: end.end()]):
        text, binary = content[: end.end()], memoryview(content)[end.end() :]
    elif end and (cloud := _plain_text_cloud(path, content, end.end())):
        return Mesh(cloud)
    lines = content_lines(decode(text, path))
    order, elements, header_length = _parse_header(path, lines)
    vertex = elements.get("vertex", _Element(0))
    check_count(path, vertex.count)
    if vertex.length_types or not set("xyz") <= vertex.types.keys():
        raise UserError(f"{path}: its vertices need the properties x, y and z, and no lists")
    face = elements.setdefault("face", _Element(0))
    corners = next((name for name in face.length_types if name.startswith("vertex_ind")), "")
    if face.count and not corners:
        raise UserError(f"{path}: its faces have no list named vertex_indices")
    if order:
        return _binary_mesh(path, binary, order, elements, corners)
    return _text_mesh(path, lines[header_length:], elements, corners)


def _plain_text_cloud(path: Path, content: bytes, start: int) -> Columns | None:
    """A clean file of vertices alone, which may be huge. Any other is left for a closer look."""
    with suppress(UserError):
        _, elements, _ = _parse_header(path, content_lines(decode(content[:start], path)))
        vertex = elements.pop("vertex", _Element(0))
        if not (vertex.length_types or any(element.count for element in elements.values())):
            body = io.BytesIO(content)
            body.seek(start)
            lines = NumberLines(path, body)
            values = lines.rows(vertex.count, len(vertex.types))
            lines.check_ended()
            return Columns.of_fields(path, dict(zip(vertex.types, values.T, strict=True)))
    return None


def _parse_header(path: Path, lines: list[Line]) -> tuple[str, dict[str, _Element], int]:
    if not lines or lines[0][1].lower() != "ply":
        raise UserError(f"{path}: is not a PLY file: its first line is not 'ply'")
    order, element = "", _Element(0)
    elements: dict[str, _Element] = {}
    for length, (number, text) in enumerate(lines, 1):
        match text.lower().split():
            case ["end_header"]:
                return order, elements, length
            case ["format", name, _] if name in _BYTE_ORDERS:
                order = _BYTE_ORDERS[name]
            case ["element", name, count] if count.isdecimal() and len(count) < 16:
                element = elements[name] = _Element(int(count))
            case ["property", kind, name] if kind in _TYPES and name not in element.types:
                element.types[name] = _TYPES[kind]
            case ["property", "list", size, kind, name] if {size, kind} <= _TYPES.keys():
                element.types[name], element.length_types[name] = _TYPES[kind], _TYPES[size]
            case ["format" | "element" | "property", *_]:
                raise UserError(f"{path}, line {number}: {text[:80]!r} is not valid in PLY")
    raise UserError(f"{path}, line {lines[-1][0]}: is cut off: 'end_header' is missing")


def _text_mesh(path: Path, body: list[Line], elements: dict[str, _Element], corners: str) -> Mesh:
    check_length(path, body, sum(element.count for element in elements.values()))
    blocks = {}
    for name, element in elements.items():
        blocks[name], body = body[: element.count], body[element.count :]
    names = list(elements["vertex"].types)
    vertices = parse_vertices(path, blocks["vertex"], names, width=len(names))
    face = elements["face"]
    if not face.count:
        return Mesh(vertices)
    if next(iter(face.length_types)) != corners:
        raise UserError(f"{path}: {corners} must be the first list of a face; save it as binary")
    return parse_faces(path, vertices, blocks["face"], skip=list(face.types).index(corners))


def _binary_mesh(
    path: Path, body: memoryview, order: str, elements: dict[str, _Element], corners: str
) -> Mesh:
    blocks, offset = {}, 0
    for name, element in elements.items():
        try:
            blocks[name], offset = _binary_block(body, offset, order, element)
        except (struct.error, ValueError, OverflowError) as error:
            raise UserError(f"{path}: is cut off or damaged in its {name} data") from error
    if bytes(body[offset:]).strip(b"\0\r\n\x1a "):
        raise UserError(f"{path}: is damaged: it goes on after the data that its header announces")
    vertices, count = Columns.of_fields(path, blocks["vertex"]), elements["vertex"].count
    if not elements["face"].count:
        return Mesh(vertices)
    sizes, indices = blocks["face"][f"{corners} length"], blocks["face"][corners].ravel()
    if not ((indices >= 0) & (indices < count)).all():
        raise UserError(f"{path}: a face uses a vertex that is not among the {count:,}")
    return Mesh(vertices, sizes.astype(np.int64), indices.astype(np.int64))


def _binary_block(
    body: memoryview, offset: int, order: str, element: _Element
) -> tuple[dict[str, np.ndarray], int]:
    """An element's properties, with each list's lengths under `NAME length`, and where it ends."""
    if not element.count or not element.types:
        return {}, offset
    # Nearly always every row is laid out like the first, and NumPy can read them all at once.
    first, _ = _walk_rows(body, offset, order, element, 1)
    shapes = {name: first[name].shape if name in element.length_types else () for name in first}
    row = np.dtype([(name, order + first[name].dtype.char, shapes[name]) for name in first])
    end = offset + element.count * row.itemsize
    if end <= len(body) or not element.length_types:
        rows = np.frombuffer(body, row, element.count, offset)
        lengths = [f"{name} length" for name in element.length_types]
        if all((rows[name] == first[name]).all() for name in lengths):
            return {name: rows[name] for name in first}, end
    return _walk_rows(body, offset, order, element, element.count)


def _walk_rows(
    body: memoryview, offset: int, order: str, element: _Element, count: int
) -> tuple[dict[str, np.ndarray], int]:
    columns: dict[tuple[str, str], list[float]] = {}

    def read(name: str, kind: str, length: int) -> tuple[float, ...]:
        nonlocal offset
        layout = f"{order}{length}{kind}"
        values = struct.unpack_from(layout, body, offset)
        offset += struct.calcsize(layout)
        columns.setdefault((name, kind), []).extend(values)
        return values

    for _ in range(count):
        for name, kind in element.types.items():
            length_type = element.length_types.get(name)
            read(name, kind, int(read(f"{name} length", length_type, 1)[0]) if length_type else 1)
    return {name: np.array(values, kind) for (name, kind), values in columns.items()}, offset
