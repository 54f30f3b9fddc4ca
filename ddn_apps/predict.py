"""Predictions from a run folder alone."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from ddn_apps.data.classification import ClassificationData
from ddn_apps.data.clouds.module import CloudData
from ddn_apps.data.pairs.batch import NO_PARTNER
from ddn_apps.data.pairs.module import PairData
from ddn_apps.errors import UserError
from ddn_apps.tasks.classification import Classification
from ddn_apps.tasks.matching import Matching
from ddn_apps.tasks.pictures import influence_picture, matches_picture, save
from ddn_apps.training.trained import open_run

__all__ = ["Prediction", "Predictor"]


@dataclass(frozen=True)
class Prediction:
    """The likeliest class of a file, and the probability that the model gives it."""

    label: str
    probability: float


class Predictor:
    """A run's best model, on the CPU. Files are prepared as its test samples were.

    `task` is `clouds`, `images` or `matching`. A bad file raises a `ValueError` that names it.
    With `picture`, a method also saves a PNG file of the influence or the matches there.

    Args:
        run_dir: the folder of a trained run.
        columns: replaces the run's `data.columns`, for files that do not name their own.

    Example:
        ```python
        print(Predictor("runs/first").classify("scan.xyz").label)
        ```
    """

    def __init__(self, run_dir: str | Path, *, columns: Sequence[str] | None = None) -> None:
        names = columns if isinstance(columns, str) else list(columns or ())
        overrides = {"data.columns": names} if names else {}
        config, self._data, self._task = open_run(Path(run_dir), overrides)
        self.task = config.task

    @property
    def suffixes(self) -> Collection[str]:
        """The extensions of the files that `classify` reads."""
        return self._data.suffixes if isinstance(self._data, ClassificationData) else ()

    @torch.no_grad()
    def classify(
        self, path: str | Path, *, picture: str | Path | None = None, index: int | None = None
    ) -> Prediction:
        """The class of a cloud or an image. `index` chooses a cloud in an HDF5 set."""
        data, task = self._data, self._task
        if not (isinstance(data, ClassificationData) and isinstance(task, Classification)):
            raise UserError("This run matches sets: call match with two files.")
        if isinstance(data, CloudData):
            sample, raw = data.from_file_with_points(Path(path), index)
        else:
            sample, raw = data.from_file(Path(path), index), None
        inputs = sample[None]
        probability, label = task.model(inputs)[0].softmax(0).max(0)
        name = task.classes[label]
        if picture is not None:
            influence = task.model.influence(inputs)
            save(influence_picture(inputs, influence, [name], raw), Path(picture))
        return Prediction(name, probability.item())

    @torch.no_grad()
    def match(
        self, first: str | Path, second: str | Path, *, picture: str | Path | None = None
    ) -> list[tuple[int, int, float]]:
        """`(i, j, probability)` for each match, with rows counted from 0 in each file."""
        data, task = self._data, self._task
        if not (isinstance(data, PairData) and isinstance(task, Matching)):
            raise UserError(f"This run classifies {self.task}: call classify with one file.")
        one, other = (data.from_file(Path(path)) for path in (first, second))
        a, b = one.as_batch(), other.as_batch()
        log_plan: Tensor = task.model(a, b)
        all_matched = data.facts.all_matched and a.mask.shape == b.mask.shape
        found = task.partners(log_plan, a, b, all_matched)
        if picture is not None:
            save(matches_picture(a, b, found), Path(picture))
        shares = log_plan[0].softmax(1)
        rows = enumerate(found[0].tolist())
        return [(one.row(i), other.row(j), shares[i, j].item()) for i, j in rows if j != NO_PARTNER]
