"""`metrics.csv`: one row a step, whole across interruptions."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import Logger

from ddn_apps.atomic import atomic_write
from ddn_apps.data.files.text import read_text
from ddn_apps.errors import UserError


class MetricsFile(Logger):
    """Lightning's `CSVLogger` starts its file afresh on resume, and does not write atomically."""

    def __init__(self, path: Path, resumed_step: int = 0) -> None:
        super().__init__()
        self.path = path
        self.rows: dict[int, dict[str, Any]] = {}
        if resumed_step and path.is_file():
            try:
                saved = {
                    int(row["step"]): row for row in csv.DictReader(io.StringIO(read_text(path)))
                }
            except (KeyError, TypeError, ValueError, csv.Error):
                raise UserError(f"{path}: damaged. Move it away to resume without it.") from None
            # Later rows belong to steps that were lost, and will be run again.
            self.rows = {step: row for step, row in saved.items() if step <= resumed_step}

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
        with atomic_write(self.path) as file:
            file.write(text.getvalue().encode())

    def finalize(self, status: str) -> None:
        """The file is saved with each checkpoint. A failure here would hide the first error."""
