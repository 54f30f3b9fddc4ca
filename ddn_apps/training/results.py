"""The short table that `train` and `evaluate` print."""

from collections.abc import Mapping, Sequence

from rich import box
from rich.console import Console
from rich.table import Table

SHOWN = ("val/accuracy", "val/f1", "val/threshold")
NOT_SHOWN = ("val/", "test/loss", "test/recall")
SHARES = ("accuracy", "precision", "f1", "step_share", "converged")


def print_results(metrics: Mapping[str, float], notes: Sequence[str] = ()) -> None:
    table = Table("metric", "value", box=box.SIMPLE_HEAD)
    table.columns[1].justify = "right"
    for name, value in metrics.items():
        if name in SHOWN or not name.startswith(NOT_SHOWN):
            table.add_row(name, _formatted(name, value))
    Console().print(table)
    for note in notes:
        print(note)


def _formatted(name: str, value: float) -> str:
    if any(word in name for word in SHARES):
        return f"{value:.1%}"
    if name.endswith("_bytes"):
        return f"{value / 1e6:,.2f} MB"
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
