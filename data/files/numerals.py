"""Numbers as spreadsheets write them: either decimal mark, and marks between thousands."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np


def _pattern(decimal: str, group: str) -> str:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)"
    return rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][+-]?\d+)?"


_WRITTEN_WITH = {".": re.compile(_pattern(".", ",")), ",": re.compile(_pattern(",", "."))}
_TO_PYTHON = {
    ".": str.maketrans("dD", "ee", ", '’"),
    ",": str.maketrans(",dD", ".ee", ". '’"),
}
SPREADSHEET_ERROR = r"#(?:N/A|NV|[A-Z/0]+[!?])"
_MEANT_AS_NUMBER = re.compile(
    rf"\(?(?:{_pattern('.', ',')}|{_pattern(',', '.')})[)-]?"
    rf"|[+-]?(?:nan|inf|infinity)|n/?a|null|{SPREADSHEET_ERROR}",
    re.IGNORECASE,
)


def is_numeric(cell: str) -> bool:
    """Whether a cell holds a number or stands in for one, as `n/a` and `(1.5)` do."""
    return _MEANT_AS_NUMBER.fullmatch(cell) is not None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most cells prove, as `12,5` does and `1,234` does not. None without proof."""
    votes = 0
    for cell in cells:
        votes += bool(_WRITTEN_WITH["."].fullmatch(cell)) - bool(_WRITTEN_WITH[","].fullmatch(cell))
        if abs(votes) > 100:
            break
    return None if votes == 0 else "." if votes > 0 else ","


def to_floats(cells: Sequence[str], mark: str) -> np.ndarray:
    """The cells' values, with NaN for each that is not a number under this decimal mark."""
    is_number, to_python = _WRITTEN_WITH[mark].fullmatch, _TO_PYTHON[mark]
    return np.array([float(c.translate(to_python)) if is_number(c) else math.nan for c in cells])
