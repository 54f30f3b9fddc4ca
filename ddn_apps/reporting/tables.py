"""The tables' contents, shared by the terminal and the page, and the CSV file."""

import csv
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ddn_apps.reporting.comparison import Comparison, Condition, Stat, Variant
from ddn_apps.reporting.settings import as_typed, printable

_FURTHER_SCORES = {
    "test/class_accuracy": "class mean",
    "test/precision": "precision",
    "test/recall": "recall",
}


class Cell(NamedTuple):
    mean: str
    spread: str = ""
    best: bool = False


@dataclass(frozen=True)
class Column:
    """A cell for each variant. `group` spans neighbouring columns on the page."""

    title: str
    cells: list[Cell]
    group: str = ""
    headline: bool = True  # whether the terminal, with its 80 columns, shows it too


def rounded(value: float) -> str:
    """Three significant digits, or all those before the point."""
    return f"{value:,.0f}" if value >= 99.95 else f"{value:#.3g}" if value else "0"


def byte_unit(count: float) -> tuple[str, float]:
    units = [("GB", 1e9), ("MB", 1e6), ("kB", 1e3)]
    return next((unit for unit in units if count >= unit[1]), ("B", 1))


def byte_size(count: float) -> str:
    unit, size = byte_unit(count)
    return f"{count:.0f} B" if size == 1 else f"{rounded(count / size)} {unit}"


def accuracy_columns(comparison: Comparison) -> list[Column]:
    variants, headlines = comparison.variants, comparison.headline_conditions()

    def accuracy(condition: Condition, title: str, group: str) -> Column:
        cells = _score_cells([variant.accuracy(condition) for variant in variants])
        return Column(title, cells, group, headline=condition in headlines)

    columns = [
        Column("seeds", [Cell(str(len(variant.runs))) for variant in variants]),
        accuracy(headlines[0], comparison.score, "clean"),
    ]
    for metric, title in _FURTHER_SCORES.items():
        stats = [variant.stat(metric) for variant in variants]
        if any(stats):
            columns.append(Column(title, _score_cells(stats), "clean", metric == "test/recall"))
    for kind, conditions in comparison.outlier_conditions().items():
        columns += [
            accuracy(condition, f"{condition.percent:g}%", kind) for condition in conditions
        ]
    errors = [variant.stat("test/mce") for variant in variants]
    if any(errors):
        columns.append(Column("mCE", [Cell(f"{e.mean:.2f}" if e else "–") for e in errors]))
    return columns


def _score_cells(stats: Sequence[Stat | None]) -> list[Cell]:
    means = [stat.mean for stat in stats if stat]
    return [
        Cell(
            f"{100 * stat.mean:.1f}",
            "" if stat.std is None else f"±{100 * stat.std:.1f}",
            best=stat.mean == max(means) > min(means),
        )
        if stat
        else Cell("–")
        for stat in stats
    ]


def cost_columns(comparison: Comparison) -> list[Column]:
    """The metrics that at least one variant measured."""
    columns = []

    def add(title: str, metric: str, show: Callable[[float], str], headline: bool = True) -> None:
        read = Variant.stat if "/" in metric else Variant.cost
        stats = [read(variant, metric) for variant in comparison.variants]
        if any(stats):
            cells = [Cell(show(stat.mean) if stat else "–") for stat in stats]
            columns.append(Column(title, cells, headline=headline))

    add("forward ms", "forward_ms", rounded)
    add("backward ms", "backward_ms", rounded)
    add("share of step", "step_share", "{:.1%}".format)
    add("kept for backward", "saved_bytes", byte_size)
    add("peak memory", "peak_bytes", byte_size, headline=False)
    add("gradient error", "gradient_error", "{:.1e}".format)
    add("iterations", "iterations", rounded, headline=False)
    add("converged", "converged", "{:.1%}".format, headline=False)
    add("whole training", "train/seconds", lambda s: f"{rounded(s)} s", headline=False)
    return columns


def csv_text(comparisons: Sequence[Comparison]) -> str:
    """A row for each variant, with the mean, deviation and count of every summary metric."""
    rows = [(comparison, variant) for comparison in comparisons for variant in comparison.variants]
    metrics = sorted(
        {metric for _, variant in rows for run in variant.runs for metric in run.summary},
        key=lambda metric: (not metric.startswith("test/"), metric),
    )
    headings = [f"{metric}_{part}" for metric in metrics for part in ("mean", "std", "count")]
    text = io.StringIO()
    # Quoted, so that a spreadsheet which splits at semicolons finds no formula inside a name.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(map(_as_text, ["name", "experiment", "seeds", *headings, "runs"]))
    for comparison, variant in rows:
        name = variant.name
        if len(comparisons) > 1:
            name = f"{as_typed('experiment', comparison.experiment)} {name}"
        values = [part for metric in metrics for part in variant.stat(metric) or (None, None, 0)]
        folders = " | ".join(str(run.path) for run in variant.runs)
        labels = map(_as_text, (name, comparison.experiment))
        writer.writerow([*labels, len(variant.runs), *values, _as_text(folders)])
    return text.getvalue()


def _as_text(cell: str) -> str:
    """Keep a spreadsheet from running a cell as a formula."""
    cell = printable(cell)
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
