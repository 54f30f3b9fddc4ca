"""Timing on any device."""

from time import perf_counter

import torch


class Stopwatch:
    """Starts when made. On CUDA it records events, and waits for the device only when read."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._start = self._end = self._now()

    def stop(self) -> None:
        """Mark the end. A later call moves it."""
        self._end = self._now()

    @property
    def milliseconds(self) -> float:
        if isinstance(self._start, float) and isinstance(self._end, float):
            return 1000 * (self._end - self._start)
        assert isinstance(self._start, torch.cuda.Event) and isinstance(self._end, torch.cuda.Event)
        self._end.synchronize()
        return float(self._start.elapsed_time(self._end))

    def _now(self) -> float | torch.cuda.Event:
        if self._device.type == "cuda":
            event = torch.cuda.Event(enable_timing=True)
            event.record(torch.cuda.current_stream(self._device))
            return event
        if self._device.type != "cpu":
            torch.get_device_module(self._device).synchronize()
        return float(perf_counter())
