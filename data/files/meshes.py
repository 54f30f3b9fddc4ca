"""OFF, OBJ, STL, PLY and GLB files. Materials are not read, so no file can pull in another."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from ddn_apps.data.files.columns import Columns, check_count
from ddn_apps.data.files.glb import parse_glb
from ddn_apps.data.files.mesh_text import (
    Mesh,
    build_mesh,
    check_length,
    content_lines,
    parse_faces,
    parse_vertices,
)
from ddn_apps.data.files.ply import parse_ply
from ddn_apps.data.files.text import decode
from ddn_apps.errors import UserError

_NORMAL, _COLOUR = ["nx", "ny", "nz"], ["red", "green", "blue"]
_STL_HEADER_BYTES = 84
_STL_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")])


def parse_mesh(path: Path, content: bytes) -> Mesh:
    """The mesh in `content`, in the format that the extension of `path` names."""
    check_count(path, len(content[:1]))
    return _PARSERS[path.suffix.lower()](path, content)


def _parse_off(path: Path, content: bytes) -> Mesh:
    lines = content_lines(decode(content, path))
    keyword = lines[0][1].upper().partition("OFF")[0] if lines else ""
    names = [*"xyz", *_NORMAL * ("N" in keyword), *_COLOUR * ("C" in keyword)]
    if lines and re.fullmatch(r"(?i)(ST)?C?N?OFF", lines[0][1]):
        del lines[0]
    check_count(path, len(lines))
    (number, text), *body = lines
    # ModelNet glues the counts to the keyword: OFF3514 3546 0.
    counts = re.fullmatch(r"(?i)(?:(?:ST)?C?N?OFF)?\s*(\d{1,15})\s+(\d{1,15})(?:\s+\d+)?", text)
    if not counts:
        raise UserError(
            f"{path}, line {number}: expected OFF and the counts of vertices and faces, "
            f"not {text[:80]!r}"
        )
    vertex_count, face_count = map(int, counts.groups())
    check_count(path, vertex_count)
    check_length(path, body, vertex_count + face_count)
    return parse_faces(path, parse_vertices(path, body[:vertex_count], names), body[vertex_count:])


def _parse_obj(path: Path, content: bytes) -> Mesh:
    vertices, faces, face_lines, continued = [], [], [], ""
    for number, line in content_lines(decode(content, path)):
        text, continued = continued + line, ""
        keyword = text.split(maxsplit=1)[0]
        if keyword in ("v", "f") and text.endswith("\\"):
            continued = text[:-1] + " "
        elif keyword == "v":
            vertices.append((number, text))
        elif keyword == "f":
            try:
                face = [int(corner.partition("/")[0]) for corner in text.split()[1:]]
            except ValueError:
                face = []
            if len(face) < 3:
                raise UserError(f"{path}, line {number}: {text[:80]!r} is not a whole face")
            # A negative index counts back from the vertices read so far, not from the file's last.
            faces.append([i + len(vertices) if i < 0 else i - 1 for i in face])
            face_lines.append(number)
        elif keyword == "surf":
            raise UserError(f"{path}, line {number}: holds a curved surface; export it as polygons")
    if continued:
        raise UserError(f"{path}, line {number}: is cut off after a backslash")
    is_coloured = bool(vertices) and len(vertices[0][1].split()) >= 7
    columns = parse_vertices(path, vertices, [*"xyz", *_COLOUR * is_coloured], skip=1)
    return build_mesh(path, columns, faces, face_lines)


def _parse_stl(path: Path, content: bytes) -> Mesh:
    # Binary files may start with "solid" too, so their length decides.
    count = int.from_bytes(content[_STL_HEADER_BYTES - 4 : _STL_HEADER_BYTES], "little")
    surplus = len(content) - _STL_HEADER_BYTES - count * _STL_FACET.itemsize
    if 0 <= surplus < _STL_FACET.itemsize:
        check_count(path, 3 * count)
        facets = np.frombuffer(content, _STL_FACET, count, _STL_HEADER_BYTES)
        vertices = Columns(path, facets["corners"].reshape(-1, 3).T, list("xyz"))
    else:
        text = ""
        with suppress(UserError):
            text = decode(content, path).lower()
        if not text.lstrip().startswith("solid"):
            raise UserError(
                f"{path}: is cut off or not STL: it is no text that starts with 'solid', and its "
                f"{len(content):,} bytes do not fit the {count:,} triangles of a binary header"
            )
        vertices = _stl_text_vertices(path, text)
    corners = np.arange(vertices.shape[0])
    return Mesh(vertices, np.full(len(corners) // 3, 3), corners)


def _stl_text_vertices(path: Path, text: str) -> Columns:
    lines, vertices, closed = content_lines(text), [], 0
    for number, line in lines:
        if line.startswith("vertex"):
            vertices.append((number, line))
        elif line.startswith(("endfacet", "endsolid", "end solid")):
            if len(vertices) - closed != (3 if line.startswith("endfacet") else 0):
                raise UserError(f"{path}, line {number}: ends a facet that is not a whole triangle")
            closed = len(vertices)
    if not lines[-1][1].startswith(("endsolid", "end solid")):
        raise UserError(f"{path}, line {lines[-1][0]}: is cut off: 'endsolid' is missing")
    return parse_vertices(path, vertices, skip=1)


_PARSERS = {
    ".glb": parse_glb,
    ".obj": _parse_obj,
    ".off": _parse_off,
    ".ply": parse_ply,
    ".stl": _parse_stl,
}
MESH_SUFFIXES = tuple(_PARSERS)
