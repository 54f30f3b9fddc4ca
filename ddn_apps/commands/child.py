"""Runs a training as a child process, and passes on the signals that ask it to stop."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

_TRAIN = (sys.executable, "-m", "ddn_apps", "train")
_SAME_SIGNAL_SECONDS = 1.0


@contextmanager
def stop_requests() -> Iterator[list[int]]:
    """Collect the signals that ask to stop, in place of dying of them."""
    stops: list[int] = []
    last = -_SAME_SIGNAL_SECONDS

    def note(number: int, _: object) -> None:
        nonlocal last
        # `make` and `timeout` pass on a signal that their process group gets as well.
        if time.monotonic() - last >= _SAME_SIGNAL_SECONDS:
            last = time.monotonic()
            stops.append(number if number == signal.SIGINT else signal.SIGTERM)

    names = ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2")
    numbers = [signal.Signals[name] for name in names if hasattr(signal, name)]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        numbers.append(signal.SIGHUP)
    previous = {number: signal.signal(number, note) for number in numbers}
    try:
        yield stops
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def train(words: Sequence[str], stops: Sequence[int]) -> int:
    """Run one training to its end, passing on each stop request."""
    environment = dict(os.environ)
    checkout = Path(__file__).parents[2]
    if (checkout / "train.py").is_file():  # it need not be installed
        paths = filter(None, [environment.get("PYTHONPATH"), str(checkout)])
        environment["PYTHONPATH"] = os.pathsep.join(paths)
    # In a session of its own, the child does not also get Ctrl-C straight from the terminal.
    child = subprocess.Popen([*_TRAIN, *words], env=environment, start_new_session=True)
    passed_on = 0
    while True:
        with suppress(subprocess.TimeoutExpired):
            return child.wait(timeout=0.1)
        if passed_on < len(stops) and os.name == "posix":  # Windows tells the child itself
            child.send_signal(stops[passed_on])
            passed_on += 1
