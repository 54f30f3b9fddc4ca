"""Telling real points from the rows that a sensor writes where nothing came back."""

import re
from collections.abc import Sequence

import numpy as np

from ddn_apps.data.files.columns import MAX_MAGNITUDE, Columns, gather
from ddn_apps.errors import UserError

_BLOCK_ROWS = 2**16
_PROBED_ROWS = 4096
# In text, words are read as NaN too, and a line of them is a fault.
_MEANT_AS_NOTHING = re.compile(r"(?i)(?:.*?(?:\bnan\b|\binf|\de\+?\d\d)){3}|.*([,;|\t])\1\1")


def find_returns(columns: Columns, axes: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the rows with no number for a position, and of those with a filler for one.

    A filler has one value on every axis, as in (0, 0, 0) or (-9999, -9999, -9999), and is repeated
    at least twice as often as the file's other points. A partly missing position is refused.
    """
    count, position = columns.shape[0], [columns.values[axis] for axis in axes]
    blank, level = np.empty(count, bool), np.empty(count, bool)
    for start in range(0, count, _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        block = np.ascontiguousarray(gather(position, rows).T)
        usable = np.abs(block) <= MAX_MAGNITUDE
        blank[rows] = ~usable.any(axis=0)
        level[rows] = (block == block[0]).all(axis=0) & usable[0]
        if (partial := ~usable.all(axis=0) & ~blank[rows]).any():
            columns.refuse(start + int(partial.argmax()), axes)
    for row in np.flatnonzero(blank).tolist() if columns.texts else ():
        if not _MEANT_AS_NOTHING.match(columns.texts[row]):
            columns.refuse(row, axes)
    return blank, _filler(position, level, blank)


def check_some_return(columns: Columns, absent: np.ndarray) -> None:
    if absent.all():
        raise UserError(f"{columns.path}: has no points: all {len(absent):,} rows mark “no return”")


def _filler(position: list[np.ndarray], level: np.ndarray, blank: np.ndarray) -> np.ndarray:
    filler = np.zeros_like(level)
    values = gather(position[:1], np.flatnonzero(level))[:, 0]
    distinct, counts = np.unique(values, return_counts=True)
    if (counts > 1).any():
        ordinary = ~(level | blank)
        start = int(ordinary.argmax())
        probed = start + np.flatnonzero(ordinary[start : start + _PROBED_ROWS])
        copies = np.unique(gather(position, probed), axis=0, return_counts=True)[1]
        if len(copies):
            marks = distinct[counts >= 2 * np.median(copies)]
        else:  # with no other points to compare, only the customary values are filler
            marks = distinct[(counts > 1) & ((distinct == 0) | (np.abs(distinct) >= 999))]
        filler[level] = np.isin(values, marks)
    return filler
