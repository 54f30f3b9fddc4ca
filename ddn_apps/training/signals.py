"""Turns Ctrl-C and a scheduler's signals into a request to stop, which all ranks act on."""

import signal
import threading
from types import FrameType
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer

from ddn_apps.data.workers import STOP_SIGNALS


class StopRequest(Callback):
    """Inside its `with` block, a signal only sets `received`. A second Ctrl-C stops at once."""

    def __init__(self) -> None:
        self.received = 0

    def __enter__(self) -> None:
        self._previous = {number: signal.getsignal(number) for number in STOP_SIGNALS}
        if hasattr(signal, "SIGHUP") and self._previous[signal.SIGHUP] == signal.SIG_IGN:  # nohup
            del self._previous[signal.SIGHUP]
        self._install(dict.fromkeys(self._previous, self._note))

    def __exit__(self, *error: object) -> None:
        self._install(self._previous)

    # Lightning installs a SIGTERM handler before each loop. Its own hangs when all ranks get one.
    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._install(dict.fromkeys(self._previous, self._note))

    on_test_start = on_train_start

    def _note(self, number: int, frame: FrameType | None) -> None:
        if number == self.received == signal.SIGINT:
            raise KeyboardInterrupt
        self.received = number

    def _install(self, handlers: dict[signal.Signals, Any]) -> None:
        if threading.current_thread() is threading.main_thread():
            for number, handler in handlers.items():
                signal.signal(number, handler)
