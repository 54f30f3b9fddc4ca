"""What reading a data set found, for `inspect`, and the warnings about what it left out."""

import logging
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

logger = logging.getLogger(__name__)


@dataclass
class Findings:
    """Filled in file by file, so it tells of the good files even when others are bad."""

    labels: dict[str, Counter[int]] = field(default_factory=dict)  # in each split
    sizes: list[tuple[int, ...]] = field(default_factory=list)  # points, or width and height
    features: Counter[str] = field(default_factory=Counter)  # how many files have each
    notes: list[str] = field(default_factory=list)


def warn_of(counts: Mapping[Path, int], message: str) -> None:
    """One warning for all the files. `message` has a `{}` for the total of their counts."""
    if affected := {path: count for path, count in counts.items() if count}:
        worst = max(affected, key=affected.__getitem__)
        where = f"in {worst}"
        if len(affected) > 1:
            where = f"in {len(affected):,} files; {worst} has the most, {affected[worst]:,}"
        logger.warning("%s, %s", message.format(f"{sum(affected.values()):,}"), where)
