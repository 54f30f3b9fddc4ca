"""Makes the splits that a data set lacks, with every class in its share."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from ddn_apps.errors import UserError

T = TypeVar("T")


@dataclass(frozen=True)
class ClassFolder:
    """Each split's files, with their labels as indices into `classes`."""

    classes: list[str]
    train: list[tuple[Path, int]]
    val: list[tuple[Path, int]]
    test: list[tuple[Path, int]]


def split_classes(
    root: Path,
    classes: list[str],
    found: Mapping[str, list[tuple[Path, int]]],
    val_fraction: float,
    test_fraction: float,
    seed: int,
) -> ClassFolder:
    """The splits that were `found`, and the missing ones, in which every class has its share."""
    groups = [f"the class {classes[label]!r}" for _, label in found.get("train", [])]
    if not groups and test_fraction < 1:
        raise UserError(f"{root}: holds nothing to train on, only {' and '.join(found)} data")
    splits = complete_splits(root, found, groups, val_fraction, test_fraction, seed)
    return ClassFolder(classes, *splits)


def complete_splits(
    root: Path,
    found: Mapping[str, list[T]],
    groups: Sequence[str],
    val_fraction: float,
    test_fraction: float,
    seed: int,
) -> tuple[list[T], list[T], list[T]]:
    """Training, validation and test items. Those not `found` are split off from training.

    `groups` names the stratum of each training item. A validation folder with no test folder
    serves as the test set, so that the test result is on the data that the user set aside.
    A `test_fraction` of 1 tests on everything.
    """
    if test_fraction == 1:
        return [], [], [item for items in found.values() for item in items]
    splits = dict(found)
    if "test" not in splits and "val" in splits:
        splits["test"] = splits.pop("val")
    fractions = {"test": test_fraction, "val": val_fraction}
    missing = [split for split in fractions if split not in splits and fractions[split] > 0]
    group, count = Counter(groups).most_common()[-1]
    if count <= len(missing):
        raise UserError(
            f"{root}: {group} has only {count} to train on, and needs {len(missing) + 1} so "
            f"that {' and '.join(missing)} can each have one; add more"
        )
    strata = np.unique(groups, return_inverse=True)[1]
    for split in missing:
        kept, held = stratified_split(strata, fractions[split], seed)
        items, strata = splits["train"], strata[kept]
        splits["train"], splits[split] = [items[i] for i in kept], [items[i] for i in held]
    return splits["train"], splits.get("val", []), splits.get("test", [])


def stratified_split(
    labels: Sequence[int] | np.ndarray, fraction: float, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Sorted indices to keep and to hold out: `fraction` of each class, one at least, never all."""
    labels = np.asarray(labels)
    generator = np.random.default_rng(seed)
    held = np.zeros(len(labels), dtype=bool)
    for label in np.unique(labels) if fraction > 0 else ():
        members = generator.permutation(np.flatnonzero(labels == label))
        held[members[: min(max(round(fraction * len(members)), 1), len(members) - 1)]] = True
    return np.flatnonzero(~held), np.flatnonzero(held)
