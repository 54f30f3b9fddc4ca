"""Turns SIGTERM and Ctrl-C into a request to stop, which the ranks act on together."""

import signal
import threading
from types import FrameType
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer

SIGNALS = (signal.SIGINT, signal.SIGTERM)


class StopRequest(Callback):
    """Inside its `with` block, a signal only sets `received`. A second Ctrl-C stops at once."""

    def __init__(self) -> None:
        self.received = 0

    def __enter__(self) -> None:
        self._previous = {number: signal.getsignal(number) for number in SIGNALS}
        self._install(dict.fromkeys(SIGNALS, self._note))

    def __exit__(self, *error: object) -> None:
        self._install(self._previous)

    # Lightning installs a SIGTERM handler before each loop. Its own hangs when all ranks get one.
    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._install(dict.fromkeys(SIGNALS, self._note))

    on_test_start = on_train_start

    def _note(self, number: int, frame: FrameType | None) -> None:
        if number == self.received == signal.SIGINT:
            raise KeyboardInterrupt
        self.received = number

    def _install(self, handlers: dict[signal.Signals, Any]) -> None:
        if threading.current_thread() is threading.main_thread():
            for number, handler in handlers.items():
                signal.signal(number, handler)
