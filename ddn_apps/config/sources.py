"""Reads the places that settings come from into flat dictionaries with dotted keys."""

import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from ddn_apps import configs
from ddn_apps.config.values import suggest
from ddn_apps.data.files.text import decode, is_unicode, read_bytes
from ddn_apps.errors import UserError

logger = logging.getLogger(__name__)

Settings = dict[str, Any]


class Interpolation(str):
    """Text from a file that holds an OmegaConf `${...}`. On the command line it is plain text."""


def from_arguments(arguments: Sequence[str]) -> tuple[Settings, Settings]:
    """The settings in `[CONFIG.yaml] [key=value ...]`: the file's, and the overrides."""
    file: Settings = {}
    overrides: Settings = {}
    for position, argument in enumerate(arguments):
        key, equals, value = argument.partition("=")
        if position == 0 and (not equals or ("/" in key and Path(argument).is_file())):
            file = from_file(Path(argument))
        elif equals:
            overrides[key.strip().lstrip("+")] = value
        else:
            raise UserError(f"{argument!r} is not key=value. A config file must come first.")
    return file, overrides


def from_file(path: Path) -> Settings:
    if not path.is_file():
        raise UserError(f"{path}: no such config file. Overrides are written key=value.")
    content = read_bytes(path)
    text = decode(content, path)
    try:
        tree = yaml.load(_untabbed(text), _TextLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        _check_no_mixed_tabs(path, text)
        line = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise UserError(f"{path}{line}: not valid YAML: {problem}.") from None
    if not isinstance(tree, dict):
        raise UserError(f"{path}: a config file holds lines like `key: value`; this one has none.")
    settings = flatten(tree)
    if not is_unicode(content):
        for key, value in settings.items():
            if not str(value).isascii():
                logger.warning("%s is not UTF-8. Read as Windows-1252, %s=%s", path, key, value)
    return settings


def shipped_names(group: str) -> list[str]:
    return sorted(path.stem for path in _shipped_folder(group).glob("*.yaml"))


def named(group: str, name: Any) -> Settings:
    """The file that `experiment=NAME`, `pool=NAME` or `matcher=NAME` stands for.

    It is ours if we ship one, and otherwise the user's, from `configs/GROUP` in the current folder.
    """
    folders = (Path("configs", group), _shipped_folder(group))
    files = {path.stem: path for folder in folders for path in folder.glob("*.yaml")}
    if not isinstance(name, str) or name not in files:
        names = sorted(files)
        raise UserError(
            f"{group}={name}: must be one of {', '.join(names)}. {suggest(str(name), names)}"
        )
    return from_file(files[name])


def flatten(tree: Mapping[Any, Any], prefix: str = "") -> Settings:
    flat: Settings = {}
    for key, value in tree.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def _shipped_folder(group: str) -> Path:
    return Path(configs.__file__).parent / group


def _untabbed(content: str) -> str:
    """YAML forbids tabs and non-breaking spaces as indentation; editors and web pages add them."""
    return content.expandtabs(4).replace("\xa0", " ")


def _check_no_mixed_tabs(path: Path, text: str) -> None:
    """Beside spaces, a tab has no one depth, and YAML then blames some later line."""
    tabbed = re.search(r"(?m)^ *\t[ \t]*[^\s#]", text)
    if tabbed and re.search(r"(?m)^ +[^\s#]", text):
        number = text.count("\n", 0, tabbed.start()) + 1
        raise UserError(
            f"{path}, line {number}: is indented with a tab, and other lines with spaces. "
            "Replace the tab with spaces."
        )


class _TextLoader(yaml.SafeLoader):
    """Leaves every scalar as text, for its key's reader, and refuses a key given twice."""

    def construct_object(self, node: yaml.Node, deep: bool = False) -> Any:
        if not isinstance(node, yaml.ScalarNode):
            return super().construct_object(node, deep)
        if node.tag.endswith(":null"):
            return None
        return Interpolation(node.value) if "${" in node.value else node.value

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                problem = f"{key.value} is given twice"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)
