"""The user's own pairs of point files, with their true matches."""

from pathlib import Path
from typing import Any

import numpy as np

from ddn_apps.data.files.layout import read_all
from ddn_apps.data.files.pairs import PairFiles, find_pairs, read_matches
from ddn_apps.data.module import Splits
from ddn_apps.data.pairs.module import PairData, PointSet, read_set
from ddn_apps.errors import UserError

Tables = tuple[np.ndarray, np.ndarray, np.ndarray]


class PairFolder(PairData):
    def load(self) -> Splits:
        found = find_pairs(
            self.folder,
            val_fraction=self.val_fraction,
            test_fraction=self.test_fraction,
            seed=self.seed,
        )
        self.note_training_files([pair.matches for pair in found.train])
        splits = self.trimmed({"train": found.train, "val": found.val, "test": found.test})
        self.note_test_files(pair.matches for pair in splits["test"])
        files = {pair.matches: pair for pairs in splits.values() for pair in pairs}
        read = read_all(list(files), lambda path: _read(files[path]), "Reading pairs")
        tables = dict(zip(files.values(), read, strict=True))
        if self.for_training:
            _check_columns(tables)
            self._learn_facts([tables[pair] for pair in splits["train"]])

        def item(pair: PairFiles) -> tuple[PointSet, PointSet, np.ndarray]:
            a, b, matches = tables[pair]
            return self.from_table(pair.a, a), self.from_table(pair.b, b), matches

        return {split: [item(pair) for pair in pairs] for split, pairs in splits.items()}

    def pair(self, item: Any, rng: np.random.Generator) -> tuple[PointSet, PointSet, np.ndarray]:
        a, b, matches = item
        return a, b, matches

    def _learn_facts(self, pairs: list[Tables]) -> None:
        rows = np.vstack([table for a, b, _ in pairs for table in (a, b)])
        facts = self.facts
        facts.dimensions = self.dimensions or min(rows.shape[1], 3)
        features = rows[:, facts.dimensions :]
        facts.feature_mean = features.mean(axis=0).tolist()
        facts.feature_std = [std or 1.0 for std in features.std(axis=0).tolist()]
        facts.all_matched = all(len(a) == len(b) == len(matches) for a, b, matches in pairs)


def _read(pair: PairFiles) -> Tables:
    a, b = read_set(pair.a), read_set(pair.b)
    return a, b, read_matches(pair.matches, (len(a), len(b)))


def _check_columns(tables: dict[PairFiles, Tables]) -> None:
    example: dict[int, Path] = {}
    for pair, (a, b, _) in tables.items():
        example |= {a.shape[1]: pair.a, b.shape[1]: pair.b}
    if len(example) > 1:
        counts = ", ".join(f"{path} has {columns}" for columns, path in example.items())
        raise UserError(f"All point files need the same columns, but {counts}.")
