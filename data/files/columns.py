"""Columns of numbers from a table or an array, and which of them are the position."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ddn_apps.errors import UserError

MAX_POINTS = 50_000_000
MAX_MAGNITUDE = 1e30  # above any coordinate, and below the 3.4e38 that marks "no data"

_AXIS = re.compile(r"(?:p|pos|position|point|coord)?([xyz])(?:pos\w*|coord\w*|[cm]?m|ft|px)?")
_AXIS_WORDS = {"easting": "x", "northing": "y", "elevation": "z", "height": "z"}
_AXIS_WORDS |= {"points0": "x", "points1": "y", "points2": "z"}  # ParaView
_ID = re.compile(r"(?:point|row|vertex|node)?(?:id|index|idx|no|nr|number)|point|row|unnamed0")


@dataclass(frozen=True)
class Columns:
    """`values (n, k)`, NaN where a cell is no number, and `k` names, empty where there are none.

    A text file also gives the number and the text of each row's line, for messages.
    """

    path: Path
    values: np.ndarray
    names: list[str]
    lines: Sequence[int] = ()
    texts: Sequence[str] = ()

    def place(self, row: int) -> str:
        """The start of a message about a row."""
        return f"{self.path}, line {self.lines[row]}" if self.lines else f"{self.path}, row {row}"

    def take(self, columns: Sequence[int]) -> np.ndarray:
        """Those columns, which must hold a usable number in every row."""
        values = np.ascontiguousarray(self.values[:, columns])
        usable = (np.abs(values) <= MAX_MAGNITUDE).all(axis=1)
        if not usable.all():
            row = int(usable.argmin())
            shown = self.texts[row].strip() if self.texts else " ".join(map(str, values[row]))
            raise UserError(
                f"{self.place(row)}: {shown[:80]!r} has a value that is missing, not a plain "
                f"number, or beyond ±{MAX_MAGNITUDE:g}; mend or remove it"
            )
        return values

    def axes(self) -> list[int]:
        """The columns named x, y and, if there is one, z. Empty without both x and y."""
        return find_axes(self.names)

    def without_ids(self) -> list[int]:
        """Every column that is not named as an identifier."""
        return [i for i, name in enumerate(self.names) if not _ID.fullmatch(_plain(name))]

    def position_first(self, dimensions: int) -> list[int]:
        """`without_ids`, led by the position, which has at least `dimensions` columns."""
        axes, columns = self.axes(), self.without_ids()
        if 0 < len(axes) < dimensions:
            raise UserError(
                f"{self.path}: has numbers under x and y, but none under z; name a column z"
            )
        if len(columns) < dimensions:
            raise UserError(
                f"{self.path}: has {len(columns)} column(s) of numbers, and needs {dimensions}"
            )
        if self.lines and not axes and len(columns) > dimensions and self._counts_rows(columns[0]):
            raise UserError(
                f"{self.place(0)}: the first column counts the rows, and may be an id or x; "
                "name the columns in a line above, such as id,x,y,z"
            )
        return axes + [column for column in columns if column not in axes]

    def _counts_rows(self, column: int) -> bool:
        values = self.values[:, column]
        return len(values) > 3 and bool((np.diff(values) == 1).all()) and values[0].is_integer()


def find_axes(names: Sequence[str]) -> list[int]:
    """Where x, y and z are among `names`, under spellings such as `X (m)` and `pos_x`."""
    plain = [_plain(name) for name in names]
    spelt = [match[1] if (match := _AXIS.fullmatch(name)) else "" for name in plain]
    worded = [_AXIS_WORDS.get(name, "") for name in plain]
    found = {
        axis: spelling.index(axis)
        for spelling in (worded, spelt, plain)  # the plainest spelling wins
        for axis in "xyz"
        if axis in spelling
    }
    return [found[axis] for axis in "xyz" if axis in found] if {"x", "y"} <= found.keys() else []


def _plain(name: str) -> str:
    return re.sub(r"\(.*?\)|\[.*?\]| in \w+$|[\W_]", "", name.lower())


def check_count(path: Path, count: int, things: str = "points") -> None:
    """Refuse a file with no points, or too many, before they are parsed."""
    if count == 0:
        raise UserError(f"{path}: is empty: it holds no {things}")
    if count > MAX_POINTS:
        raise UserError(f"{path}: has {count:,} {things}; the limit is {MAX_POINTS:,}. Thin it out")
