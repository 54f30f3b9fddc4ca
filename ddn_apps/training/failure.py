"""Ends every rank when one fails alone. Under NCCL the others would wait for half an hour."""

import json
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event, Thread

from pytorch_lightning import Trainer
from torch import distributed

from ddn_apps.errors import Stopped, UserError
from ddn_apps.training.ranks import quiet_status, stop_together

# torchrun's store may outlive a restart.
KEY = f"ddn_apps/failure/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}"
POLL_SECONDS = 0.5


@contextmanager
def failing_together(
    trainer: Trainer, before_exit: Callable[[], object] = lambda: None
) -> Iterator[None]:
    """An error in the block ends all ranks, and rank 0 reports the first.

    The news goes through the store that connected the ranks, since they may be in any collective.
    A rank that is stuck in one calls `before_exit` from another thread.
    """
    if trainer.world_size == 1:
        yield
        return
    store, left = distributed.distributed_c10d._get_default_store(), Event()

    def first_failure(own: Stopped | None = None) -> Stopped | None:
        try:
            if own is not None:
                store.compare_set(KEY, "", json.dumps([str(own), own.status]))
            return Stopped(*json.loads(store.get(KEY))) if store.check([KEY]) else None
        except RuntimeError:  # the store has gone, with the rank that held it
            return own or Stopped("Another rank has ended.")

    def watch() -> None:
        while not left.wait(POLL_SECONDS):
            # A rank that is not stuck has one more period to leave by itself.
            if (failure := first_failure()) and not left.wait(POLL_SECONDS):
                if trainer.is_global_zero:
                    print(failure, file=sys.stderr, flush=True)
                    before_exit()
                os._exit(
                    failure.status if trainer.is_global_zero else quiet_status(trainer, failure)
                )

    Thread(target=watch, daemon=True).start()
    try:
        yield
    except Exception as error:
        left.set()
        own = _as_news(error, trainer.global_rank)
        first = first_failure(own) or own
        if str(first) != str(own):  # this error is only the echo of another rank's
            stop_together(trainer, first)
        if isinstance(error, Stopped | UserError):
            stop_together(trainer, error)
        raise
    finally:
        left.set()


def _as_news(error: Exception, rank: int) -> Stopped:
    if isinstance(error, Stopped):
        return error
    if isinstance(error, UserError):
        return Stopped(f"error: {error}", 2)
    return Stopped(f"Rank {rank} failed: {type(error).__name__}: {error}")
