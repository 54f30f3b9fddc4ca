"""`metrics.csv`: one row a step, whole across interruptions."""

import csv
import io
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

from pytorch_lightning.loggers import Logger

from ddn_apps.atomic import atomic_write
from ddn_apps.data.files.text import read_text
from ddn_apps.training.watching import dispensable, warn


class MetricsFile(Logger):
    """Lightning's `CSVLogger` starts its file afresh on resume, and does not write atomically.

    While the file cannot be replaced, as when Excel has it open, the rows go to a spare one.
    """

    def __init__(self, path: Path, resumed_step: int = 0) -> None:
        super().__init__()
        self.path = path
        self.spare = path.with_stem(f"{path.stem}-latest")
        self._warned = False
        saved = _read(self.spare if self.spare.is_file() else path) if resumed_step else {}
        # Later rows belong to steps that were lost, and will be run again.
        self.rows = {step: row for step, row in saved.items() if step <= resumed_step}

    def column(self, name: str) -> list[float]:
        return [row[name] for row in self.rows.values() if name in row]

    @property
    def name(self) -> str:
        return "metrics"

    @property
    def version(self) -> None:
        return None

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """They are in `config.yaml`."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        assert step is not None
        self.rows.setdefault(step, {"step": step}).update(metrics)

    def save(self) -> None:
        if not self.rows:
            return
        names = {name for row in self.rows.values() for name in row} - {"step", "epoch"}
        text = io.StringIO()
        writer = csv.DictWriter(text, ["step", "epoch", *sorted(names)], lineterminator="\n")
        writer.writeheader()
        writer.writerows(self.rows[step] for step in sorted(self.rows))
        try:
            _write(self.path, text.getvalue())
            self.spare.unlink(missing_ok=True)
        except OSError as error:
            outcome = "The run goes on."
            with suppress(OSError):
                _write(self.spare, text.getvalue())
                outcome = f"Until it can be, the rows are in {self.spare.name}."
            if not self._warned:
                self._warned = True
                warn(f"{self.path} cannot be written: {error.strerror}. {outcome}")

    def finalize(self, status: str) -> None:
        """The file is saved with each checkpoint. A failure here would hide the first error."""


def _read(path: Path) -> dict[int, dict[str, float]]:
    if not path.is_file():
        return {}
    try:
        rows = [
            {name: _number(cell) for name, cell in row.items() if cell}
            for row in csv.DictReader(io.StringIO(read_text(path)))
        ]
        return {int(row["step"]): row for row in rows}
    except (KeyError, OSError, TypeError, ValueError, csv.Error):
        aside = path.with_stem(f"{path.stem}-unread-{uuid4().hex[:8]}")
        with dispensable(f"read {path}, nor move it aside"):
            path.replace(aside)
            warn(f"{path} cannot be read. It is now {aside.name}, and a new one starts here.")
        return {}


def _number(cell: str) -> float:
    return int(cell) if cell.isdecimal() else float(cell)


def _write(path: Path, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())
