"""A folder of HDF5 sets: which files are in which split, and what their labels are called."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

from ddn_apps.data.files.columns import Columns
from ddn_apps.data.files.hdf5 import HDF5_SUFFIXES, count_clouds, member, read_set
from ddn_apps.data.files.layout import list_files, read_all
from ddn_apps.data.files.scan import Scan
from ddn_apps.data.files.split_lists import SPLIT_NAMES, entries, find_lists, split_in_name
from ddn_apps.errors import BadFiles, UserError

_NAME_FILES = r"(?i)(shape_?names|class_?names|label_?names|classes|labels|names|categories)\.txt"

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class CloudSets:
    """Each split's clouds by name, with labels as indices into `classes`, and the clouds."""

    classes: list[str]
    splits: dict[str, list[tuple[Path, int]]]
    scans: dict[Path, Scan]


def holds_sets(root: Path, suffixes: Collection[str]) -> bool:
    """Whether the clouds are in HDF5 sets, and not one to a file in class folders."""
    files = list_files(root, suffixes)
    stores = [file for file in files if file.suffix.lower() in HDF5_SUFFIXES]
    around = {folder for file in stores for folder in file.parents}
    return all(file.parent in around for file in files) and any(map(_is_set, stores))


def _is_set(path: Path) -> bool:
    try:
        return (count_clouds(path) or 0) > 1
    except UserError:  # reading it will say why
        return bool(split_in_name(path.stem))


def read_sets(root: Path, scan: Callable[[Columns], Scan]) -> CloudSets:
    """`scan` takes what is to be kept of each cloud."""
    split_of = _splits(root)
    read = read_all(list(split_of), lambda path: _read(path, scan), "Reading sets")
    labels = [label for _, own in read for label in own]
    if len(set(map(type, labels))) > 1:
        raise UserError(f"{root}: some files label their clouds by name, and others by number")
    names = _class_names(root, next(iter(split_of)), sorted(set(labels)))
    number = {label: index for index, label in enumerate(names)}
    splits: dict[str, list[tuple[Path, int]]] = {}
    scans: dict[Path, Scan] = {}
    for (path, split), (clouds, own) in zip(split_of.items(), read, strict=True):
        members = [member(path, index) for index in range(len(clouds))]
        scans |= zip(members, clouds, strict=True)
        splits.setdefault(split, []).extend(zip(members, map(number.__getitem__, own), strict=True))
    return CloudSets(list(names.values()), splits, scans)


def _read(path: Path, scan: Callable[[Columns], Scan]) -> tuple[list[Scan], Sequence[int | str]]:
    clouds, labels = read_set(path)
    scans, problems = [], []
    for columns in clouds:
        try:
            scans.append(scan(columns))
        except UserError as error:
            problems.append(str(error))
    if problems:  # a fault in every cloud is one fault of the file
        raise BadFiles(problems if scans else problems[:1], len(clouds))
    return scans, labels


def _splits(root: Path) -> dict[Path, str]:
    files = list_files(root, HDF5_SUFFIXES)
    homes = {f.parents[f.parent.name.lower() in SPLIT_NAMES and f.parent != root] for f in files}
    if len(homes) > 1:
        raise UserError(
            f"{root}: has HDF5 sets in {' and '.join(map(str, sorted(homes)[:2]))}, which may hold "
            "the same objects; set data.root to one of them"
        )
    split_of = _listed(homes.pop(), files) or {
        file: split_in_name(file.stem) or SPLIT_NAMES.get(file.parent.name.lower(), "")
        for file in files
    }
    if not any(split_of.values()):
        return dict.fromkeys(files, "train")
    if unused := [file for file in files if not split_of.get(file)]:
        logger.warning("Passed over %d set(s) in no split, such as %s", len(unused), unused[0])
    for split in dict.fromkeys(filter(None, split_of.values())):
        joined = [file.name for file in split_of if split_of[file] == split]
        if len({re.sub(r"\d", "", name) for name in joined}) > 1:
            logger.warning(
                "Joining %s as the %s split. If they are versions of one set, list the one to use "
                "in %s_files.txt",
                *(", ".join(joined), split, split),
            )
    return {file: split for file, split in split_of.items() if split}


def _listed(folder: Path, files: list[Path]) -> dict[Path, str]:
    """By name alone, since PointNet's lists start in the folder that its own code ran from."""
    split_of = {}
    for path, split in find_lists(sorted(folder.iterdir()), "auto").items():
        for number, line in entries(path):
            if (name := PureWindowsPath(line).name).lower().endswith(HDF5_SUFFIXES):
                named = [file for file in files if file.name == name]
                own = [file for file in named if split_in_name(file.parent.name) == split]
                if not named:
                    raise UserError(f"{path}, line {number}: lists {name}, which is missing")
                split_of[(own or named)[0]] = split
    return split_of


def _class_names(root: Path, beside: Path, labels: list[int | str]) -> dict[int | str, str]:
    """From a file with a name on each line, or else the labels themselves."""
    folders = [folder for folder in beside.parents if folder.is_relative_to(root)]
    found = [p for f in folders for p in sorted(f.iterdir()) if re.fullmatch(_NAME_FILES, p.name)]
    lowest, highest = labels[0], labels[-1]
    if not found or not isinstance(highest, int):
        return {label: str(label) for label in labels}
    names = [line for _, line in entries(found[0])]
    first = int(highest == len(names) and lowest != 0)
    if highest - first >= len(names):
        raise UserError(
            f"{found[0]}: names {len(names)} classes, one a line, and the labels run from {lowest} "
            f"to {highest}"
        )
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise UserError(f"{found[0]}: names the class {name!r} twice")
    return dict(enumerate(names, first))
