"""Opens a trained run from its folder alone, and `ddn-apps evaluate`."""

import sys
from pathlib import Path

from ddn_apps.config import Config
from ddn_apps.config.load import for_evaluation
from ddn_apps.config.sources import Settings
from ddn_apps.data.module import DataModule
from ddn_apps.errors import UserError
from ddn_apps.tasks.base import Task
from ddn_apps.training import testing
from ddn_apps.training.build import build_data, build_task, cache_features, check_model
from ddn_apps.training.checkpoint_file import facts_of, read_checkpoint
from ddn_apps.training.cluster import check_devices
from ddn_apps.training.failure import failing_together
from ddn_apps.training.ranks import build_trainer, check_shares, describe_hardware, start_ranks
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


def evaluate(run_dir: Path, overrides: Settings) -> dict[str, float] | None:
    """The `test/` figures on rank 0, and None on the others. The run is left as it is."""
    config, data, task = open_run(run_dir, overrides)
    check_devices(config.trainer)
    data.setup()
    cache_features(data, task)
    trainer = build_trainer(config.trainer, [])
    check_shares(trainer, data)
    start_ranks(trainer)
    if trainer.is_global_zero:
        print(f"Testing on {describe_hardware(trainer)}", file=sys.stderr)
    with failing_together(trainer):
        figures = testing.clean_figures(trainer, task, data)
        figures |= testing.outlier_figures(trainer, task, data, config.data)
    trainer.strategy.barrier()  # no rank may take rank 0's exit for a failure
    return figures if trainer.is_global_zero else None
