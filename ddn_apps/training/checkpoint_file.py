"""The checkpoint format: Lightning's, with a version, the config and facts about the data."""

import io
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from ddn_apps.atomic import atomic_write
from ddn_apps.config import Config
from ddn_apps.config.load import to_saved
from ddn_apps.data.module import Facts
from ddn_apps.errors import UserError

FORMAT_VERSION = 1


def stamp(config: Config, facts: Facts) -> dict[str, Any]:
    """What we add to Lightning's checkpoint. Plain containers only, for `weights_only=True`."""
    return {"format_version": FORMAT_VERSION, "config": to_saved(config), **asdict(facts)}


def facts_of(checkpoint: dict[str, Any]) -> Facts:
    """Those that a checkpoint predates are empty, which is how it was trained."""
    return Facts(**{name: checkpoint.get(name, empty) for name, empty in asdict(Facts()).items()})


def write_checkpoint(checkpoint: dict[str, Any], path: Path) -> None:
    # Through memory, because torch hides the cause when its own write fails.
    buffer = io.BytesIO()
    torch.save(checkpoint, buffer)
    with atomic_write(path) as file:
        file.write(buffer.getbuffer())


def read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip():  # torch does not check the checksums that it wrote
                raise zipfile.BadZipFile
        checkpoint: dict[str, Any] = torch.load(path, map_location="cpu", weights_only=True)
        version = int(checkpoint["format_version"])
    except PermissionError:
        raise
    except Exception:  # a damaged file can raise almost anything
        raise UserError(
            f"{path}: this checkpoint is damaged, or is not from ddn-apps. "
            "Move it away, and the run's other checkpoint is used if there is one."
        ) from None
    if version > FORMAT_VERSION:
        raise UserError(
            f"{path}: has format version {version}, and this ddn-apps reads up to "
            f"{FORMAT_VERSION}. Upgrade ddn-apps."
        )
    return checkpoint
