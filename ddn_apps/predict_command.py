"""`ddn-apps predict`: answers for many files, where one bad file does not stop the rest."""

import json
import sys
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import asdict
from pathlib import Path

from ddn_apps.data.files.clouds import CLOUD_SUFFIXES
from ddn_apps.data.files.images import IMAGE_SUFFIXES
from ddn_apps.data.files.layout import list_files
from ddn_apps.errors import UserError
from ddn_apps.predict import Predictor


def print_predictions(
    run_dir: Path, paths: Sequence[Path], *, as_json: bool, figures: Path | None
) -> int:
    """Returns the exit status."""
    predictor = Predictor(run_dir)
    if predictor.task == "matching":
        _print_matches(predictor, paths, as_json, figures)
        return 0
    suffixes = CLOUD_SUFFIXES if predictor.task == "clouds" else IMAGE_SUFFIXES
    pictured: Counter[str] = Counter()
    status = 0

    def report(error: UserError) -> None:
        nonlocal status
        status = 2
        print(f"error: {error}", file=sys.stderr)

    files = []
    for path in paths:
        try:
            files += _files(path, suffixes)
        except UserError as error:
            report(error)
    for file in files:
        # Files in different folders often share a name.
        pictured[file.name.lower()] += 1
        repeat = pictured[file.name.lower()]
        name = f"{file.name}.png" if repeat == 1 else f"{file.name}.{repeat}.png"
        try:
            answer = predictor.classify(file, picture=figures and figures / name)
        except UserError as error:
            report(error)
            continue
        if as_json:
            print(json.dumps({"path": str(file), **asdict(answer)}), flush=True)
        else:
            print(f"{file}\t{answer.label}\t{answer.probability:.1%}", flush=True)
    return status


def _files(path: Path, suffixes: Collection[str]) -> list[Path]:
    files = list_files(path, suffixes) if path.is_dir() else [path]
    if not files:
        raise UserError(f"{path}: holds no file ending in {', '.join(sorted(suffixes))}")
    return files


def _print_matches(
    predictor: Predictor, paths: Sequence[Path], as_json: bool, figures: Path | None
) -> None:
    if len(paths) != 2:
        raise UserError(f"This run matches sets: give two point files, not {len(paths)}.")
    matches = predictor.match(*paths, picture=figures and figures / "matches.png")
    if as_json:
        print(json.dumps({"paths": [str(path) for path in paths], "matches": matches}))
    else:
        print("i\tj\tprobability", *(f"{i}\t{j}\t{p:.1%}" for i, j, p in matches), sep="\n")
