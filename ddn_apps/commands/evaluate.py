"""`ddn-apps evaluate`: test a trained run again."""

import sys
from pathlib import Path

from ddn_apps.config.sources import Settings
from ddn_apps.training import testing
from ddn_apps.training.build import cache_features
from ddn_apps.training.cluster import check_devices
from ddn_apps.training.failure import failing_together
from ddn_apps.training.ranks import build_trainer, check_shares, describe_hardware, start_ranks
from ddn_apps.training.trained import open_run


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
        figures = testing.clean_metrics(trainer, task, data)
        figures |= testing.outlier_metrics(trainer, task, data, config.data)
    trainer.strategy.barrier()  # no rank may take rank 0's exit for a failure
    return figures if trainer.is_global_zero else None
