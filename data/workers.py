"""Keeps loader workers alive while a run that was told to stop finishes its step and saves."""

import os
import signal
import sys
from threading import Thread


def outlast_signals(worker: int) -> None:
    """A terminal or a scheduler signals every process, and a dead worker fails its trainer."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "linux":
        # Not simply ignored: SIGTERM is also how the trainer dismisses its workers.
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])

        def leave_when_dismissed() -> None:
            while signal.sigwaitinfo([signal.SIGTERM]).si_pid != os.getppid():
                pass
            os._exit(0)

        Thread(target=leave_when_dismissed, daemon=True).start()
