"""Weights & Biases: online when the user is logged in, otherwise offline, and never a prompt."""

import os
import shlex
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Literal
from uuid import uuid4

import wandb

from ddn_apps.atomic import atomic_write
from ddn_apps.config import Config, to_dict
from ddn_apps.errors import UserError
from ddn_apps.training.run_folder import RunFolder

Mode = Literal["online", "offline", "disabled"]

CONNECT_SECONDS = 20


def wandb_mode(asked: str) -> Mode:
    """The mode to start a run in. `auto` follows `WANDB_MODE`, then whether there is a key."""
    os.environ.setdefault("WANDB_SILENT", "true")
    mode = os.environ.get("WANDB_MODE", "").lower() if asked == "auto" else asked
    if mode in ("offline", "dryrun", "disabled"):
        return "disabled" if mode == "disabled" else "offline"
    if asked == "auto" and wandb.setup().settings.mode != "online":
        return "offline"  # the user has run `wandb offline` in this folder
    if wandb.login(prompt=False, verify=False):
        return "online"
    if mode == "online":
        raise UserError(
            "wandb.mode=online needs a key: run `wandb login`, or use wandb.mode=offline."
        )
    return "offline"


@contextmanager
def wandb_run(config: Config, folder: RunFolder, mode: Mode) -> Iterator[wandb.Run]:
    """The run's W&B run, which has the same id every time it is resumed."""
    if not folder.wandb_id_file.is_file():
        with atomic_write(folder.wandb_id_file) as file:
            file.write(uuid4().hex[:12].encode())
    try:
        run = _start(config, folder, mode)
    except wandb.Error as error:
        if config.wandb.mode != "auto" or mode != "online":
            raise UserError(f"W&B: {error} To log here alone, set wandb.mode=offline.") from None
        print(f"W&B did not start ({error}), so this run is logged offline.", file=sys.stderr)
        wandb.teardown()
        run = _start(config, folder, "offline")
    try:
        yield run
    except BaseException:
        run.finish(exit_code=1)
        raise
    run.finish()


def log_results(run: wandb.Run, summary: Mapping[str, float], pictures: list[Path]) -> None:
    figures = {f"figures/{path.stem}": wandb.Image(str(path)) for path in pictures}
    run.log({name: value for name, value in summary.items() if name.startswith("test/")} | figures)
    run.summary.update(dict(summary))


def where_to_look(run: wandb.Run) -> list[str]:
    if run.disabled:
        return []
    if not run.offline:
        return [f"W&B: {run.url}"]
    folder = shlex.quote(str(Path(run.dir).parent))
    return [
        "W&B ran offline. View it in the terminal, or upload it:",
        *(f"  wandb {command} {folder}" for command in ("leet", "sync")),
    ]


def _start(config: Config, folder: RunFolder, mode: Mode) -> wandb.Run:
    settings = config.wandb
    return wandb.init(
        id=folder.wandb_id_file.read_text().strip(),
        resume="allow" if mode == "online" else None,
        mode=mode,
        dir=folder.path,
        project=settings.project,
        entity=settings.entity,
        group=settings.group,
        name=settings.name or folder.path.name,
        tags=settings.tags,
        config=to_dict(config),
        allow_val_change=True,
        settings=wandb.Settings(console="off", init_timeout=CONNECT_SECONDS),
    )
