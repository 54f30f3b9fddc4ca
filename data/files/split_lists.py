"""Published splits: text files such as `modelnet40_train.txt` that list files by name."""

import logging
import re
from collections.abc import Collection, Sequence
from pathlib import Path

from ddn_apps.data.files.text import read_text
from ddn_apps.errors import UserError

SPLIT_NAMES = {
    **dict.fromkeys(["train", "training"], "train"),
    **dict.fromkeys(["val", "valid", "validation"], "val"),
    **dict.fromkeys(["test", "testing"], "test"),
}
_LIST_NAME = re.compile(
    rf"(?i)(?:(.*)[_.-])?({'|'.join(SPLIT_NAMES)})(?:[_.-]?(?:list|files?|split|set))*"
    r"([_.-]?\d*)\.(?:txt|lst|csv)"
)

logger = logging.getLogger(__name__)

Lists = dict[Path, str]  # the split that each list is for


def split_in_name(name: str) -> str:
    """The split that a word of a name stands for, as in `ply_data_train0.h5`. Empty if none."""
    words = re.findall("[a-z]+", name.lower())
    return next((SPLIT_NAMES[word] for word in reversed(words) if word in SPLIT_NAMES), "")


def find_lists(candidates: Collection[Path], choice: str) -> Lists:
    """One family of lists: that whose names hold `choice`, or for `auto` the longest."""
    families: dict[str, Lists] = {}
    for path in candidates:
        if named := _LIST_NAME.fullmatch(path.name):
            family = f"{named[1] or ''}{named[3]}".strip("_.-")
            families.setdefault(family, {})[path] = SPLIT_NAMES[named[2].lower()]
    if choice != "auto":
        if choice not in families:
            found = ", ".join(filter(None, families)) or "none"
            raise UserError(f"data.split_lists={choice}: no lists have that name. Found: {found}.")
        return families[choice]
    if not families:
        return {}
    chosen = max(families, key=lambda name: sum(len(entries(path)) for path in families[name]))
    if len(families) > 1:
        logger.warning(
            "Following the split lists %s. data.split_lists chooses among %s",
            *(", ".join(names) for names in ([p.name for p in families[chosen]], families)),
        )
    return families[chosen]


def entries(path: Path) -> list[tuple[int, str]]:
    """Each line that is not blank or a comment, with its number."""
    lines = enumerate(map(str.strip, read_text(path).split("\n")), 1)
    return [(number, line) for number, line in lines if line.strip(",;") and line[0] != "#"]


def listed_splits(lists: Lists, files: Sequence[Path]) -> dict[Path, str]:
    """The split of each of `files` that is listed. Lists only choose, and open nothing."""
    by_name: dict[str, list[Path]] = {}
    for file in files:
        for name in {file.name.lower(), file.stem.lower()}:
            by_name.setdefault(name, []).append(file)
    splits: dict[Path, str] = {}
    for path, split in lists.items():
        found = [(number, line, _files_meant(line, by_name)) for number, line in entries(path)]
        if not any(meant for *_, meant in found):
            logger.warning("Passed over %s, which lists none of the files", path)
            continue
        if not found[0][2] and re.match(
            r"(?i)\W*(file|name|path|image|id)[a-z_ ]*(\W|$)", found[0][1]
        ):
            del found[0]  # a header
        if absent := [(number, line) for number, line, meant in found if not meant]:
            raise UserError(
                f"{path}, line {absent[0][0]}: lists {absent[0][1][:80]!r}, which is not among the "
                f"files that can be read ({len(absent):,} of its {len(found):,} are not); restore "
                "them, or set data.split_lists=null"
            )
        for number, line, (file, *others) in found:
            if others:
                raise UserError(
                    f"{path}, line {number}: {line!r} may be {file} or {others[0]}; list it with "
                    "its folder and extension"
                )
            if splits.setdefault(file, split) != split:
                raise UserError(f"{path}, line {number}: {line!r} is listed for {splits[file]} too")
    return splits


def _files_meant(line: str, by_name: dict[str, list[Path]]) -> list[Path]:
    """A line is a name or a path, with or without its extension, which a label may follow."""
    line = line.replace("\\", "/").lower()
    for entry in (line, re.split("[,;\t]", line)[0], line.rsplit(maxsplit=1)[0]):
        *folders, name = entry.strip("\"' ").split("/")
        if named := by_name.get(name):
            # A path may start where its author's files were, so the longest common end decides.
            shared = [_shared_end(folders, file.parent.parts) for file in named]
            if max(shared) or set(folders) <= {"."}:
                return [file for file, n in zip(named, shared, strict=True) if n == max(shared)]
    return []


def _shared_end(listed: Sequence[str], actual: Sequence[str]) -> int:
    same = [a == b.lower() for a, b in zip(reversed(listed), reversed(actual), strict=False)]
    return [*same, False].index(False)
