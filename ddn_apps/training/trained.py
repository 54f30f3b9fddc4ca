"""Opens a trained run from its folder alone."""

from pathlib import Path

from ddn_apps.config import Config
from ddn_apps.config.load import for_evaluation
from ddn_apps.config.sources import Settings
from ddn_apps.data.module import DataModule
from ddn_apps.errors import UserError
from ddn_apps.tasks.base import Task
from ddn_apps.training.build import build_data, build_task, check_model
from ddn_apps.training.checkpoint_file import facts_of, read_checkpoint
from ddn_apps.training.run_folder import RunFolder


def open_run(run_dir: Path, overrides: Settings) -> tuple[Config, DataModule, Task]:
    """The config, the data module, not yet loaded, and the task with its best weights."""
    checkpoint = read_checkpoint(RunFolder(run_dir).trained_checkpoint())
    config = for_evaluation(checkpoint["config"], overrides)
    check_model(config, pretrained=False)
    facts = facts_of(checkpoint)
    task = build_task(config, facts, pretrained=False)
    if config.matcher and config.matcher.threshold != "auto":  # the user's, for the run's own
        checkpoint["state_dict"].pop("threshold", None)
    try:
        task.load_state_dict(checkpoint["state_dict"])
    except RuntimeError as error:
        cause = str(error).splitlines()[1].strip()[:200]
        raise UserError(f"The weights in {run_dir} do not fit these settings: {cause}") from None
    return config, build_data(config, facts), task.eval()
