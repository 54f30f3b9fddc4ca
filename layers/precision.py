"""Solvers compute in float32 or float64, whatever the precision of the model around them."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor


def upcast(x: Tensor) -> Tensor:
    """Return half-precision `x` as float32, differentiably, and any other `x` as it is."""
    return x if x.dtype in (torch.float32, torch.float64) else x.float()


def autocast_off(device: torch.device) -> AbstractContextManager[object]:
    """Switch autocast off on `device`, where it would run matrix products in half precision."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()
