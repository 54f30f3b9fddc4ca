"""Finding run folders and reading what they hold."""

import csv
import io
import json
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import yaml

from ddn_apps.config.sources import Settings
from ddn_apps.errors import UserError
from ddn_apps.reporting.settings import printable, settings_of
from ddn_apps.training.run_folder import RunFolder

T = TypeVar("T")
Curve = dict[float, float]

# Each learning curve, and the column of metrics.csv that it is drawn against.
CURVE_AXES = {"train/loss": "step", "val/loss": "epoch", "val/accuracy": "epoch"}

_RUN_PARTS = ("checkpoints", "figures", "wandb")  # W&B keeps a config.yaml of its own


@dataclass(frozen=True)
class Run:
    path: Path
    seed: object
    settings: Settings
    summary: dict[str, float]
    curves: dict[str, Curve]


class _UnusableError(Exception):
    """Why a run is left out."""


def read_runs(paths: Sequence[Path]) -> tuple[list[Run], list[str]]:
    """The finished runs in or under `paths`, and a line about each one that was left out."""
    runs: list[Run] = []
    left_out = []
    seen: set[Path] = set()
    for path in paths:
        if not path.is_dir():
            raise UserError(f"{path} is not a folder. Give run folders, or folders that hold them.")
        if not any(_run_folders(path, set())):
            left_out.append(printable(f"{path}: holds no run"))
        for folder in _run_folders(path, seen):
            try:
                runs.append(_new_run(folder, runs))
            except _UnusableError as reason:
                left_out.append(printable(f"{folder}: {reason}"))
    if not runs:
        raise UserError("\n  ".join(["There is no finished run to report on.", *left_out]))
    return runs, left_out


def _run_folders(path: Path, seen: set[Path]) -> Iterator[Path]:
    if path.resolve() in seen:
        return
    seen.add(path.resolve())
    try:
        folder = RunFolder(path)
        is_run = folder.started or folder.finished
        children = sorted(child for child in path.iterdir() if child.is_dir())
    except PermissionError:
        is_run, children = True, []  # reading it will name the trouble
    if is_run:
        yield path
    for child in children:
        if not child.name.startswith(".") and child.name not in _RUN_PARTS:
            yield from _run_folders(child, seen)


def _new_run(path: Path, earlier: Sequence[Run]) -> Run:
    folder = RunFolder(path)
    settings = _read(folder.config_file, _parse_config)
    if not folder.finished:
        raise _UnusableError("has not finished")
    seed = settings.pop("seed", None)
    for other in earlier:
        # Counted as a further seed, a repeat would shrink the spread.
        if (other.settings, other.seed) == (settings, seed):
            raise _UnusableError(f"repeats the settings and seed of {other.path}")
    summary = _read(folder.summary_file, _parse_summary)
    return Run(path, seed, settings, summary, _read(folder.metrics_file, _parse_curves))


def _read(file: Path, parse: Callable[[str], T]) -> T:
    try:
        return parse(file.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise _UnusableError(f"{file.name} cannot be read ({error.strerror})") from error
    except (ValueError, csv.Error, yaml.YAMLError) as error:
        cause = str(error).partition("\n")[0]
        raise _UnusableError(f"{file.name} is damaged ({cause})") from error


def _parse_config(text: str) -> Settings:
    config = yaml.safe_load(text)
    if not isinstance(config, dict) or not isinstance(config.get("experiment"), str):
        raise ValueError("it names no experiment")
    return settings_of(config)


def _parse_summary(text: str) -> dict[str, float]:
    summary = json.loads(text)
    metrics = {
        name: float(value)
        for name, value in (summary.items() if isinstance(summary, dict) else ())
        if isinstance(value, int | float) and math.isfinite(value)
    }
    if "test/accuracy" not in metrics:
        raise ValueError("it holds no test/accuracy")
    return metrics


def _parse_curves(text: str) -> dict[str, Curve]:
    rows = csv.DictReader(io.StringIO(text), restval="")
    if not set(CURVE_AXES.values()) <= set(rows.fieldnames or ()):
        raise ValueError("it has no step and epoch columns")
    curves: dict[str, Curve] = {}
    for row in rows:
        for name, axis in CURVE_AXES.items():
            if row.get(name) and math.isfinite(value := float(row[name])):
                curves.setdefault(name, {})[float(row[axis])] = value
    return curves
