"""A spreadsheet's row of totals, which would pass for one more point."""

import re

import numpy as np

from ddn_apps.data.files.columns import Columns, gather
from ddn_apps.errors import UserError

_SUMMARY = re.compile(
    r"\b(?:(?:sub)?total\w?|sum|summe|somme|suma|gesamt\w*|mean|average|avg|mittelwert|moyenne"
    r"|median|min|minimum|max|maximum|std|stdev)\b",
    re.IGNORECASE,
)
_FEW_ROWS = 8  # among so few whole numbers, one may be the sum of the others by chance


def check_no_totals(columns: Columns) -> None:
    """Refuse a first or last row that is labelled as a summary, or that adds up the others."""
    count, texts = columns.shape[0], columns.texts
    for row in (count - 1, 0) if count > 2 else ():
        is_labelled = texts and _SUMMARY.search(texts[row]) and not _is_usual_label(columns)
        if is_labelled or _adds_up(columns, row):
            raise UserError(
                f"{columns.place(row)}: is a row of totals or averages, and not a point; "
                "remove it, or start the line with #"
            )


def _is_usual_label(columns: Columns) -> bool:
    return all(_SUMMARY.search(text) for text in columns.texts)


def _adds_up(columns: Columns, row: int) -> bool:
    count = columns.shape[0]
    others = slice(1, None) if row == 0 else slice(row)
    claimed = gather(list(columns.values), slice(row, row + 1))[0]
    has_words = bool(columns.texts and re.search(r"[^\W\d]{2}", columns.texts[row]))
    with np.errstate(all="ignore"):
        if count < 4 or (count <= _FEW_ROWS and not has_words and not (claimed % 1).any()):
            return False
        agreeing = [
            abs(total) > np.abs(column[others]).max()
            for total, column in zip(claimed, columns.values, strict=True)
            if np.isclose(total, column[others].sum(), rtol=1e-5, atol=0)
        ]
    return len(agreeing) >= 3 and any(agreeing)
