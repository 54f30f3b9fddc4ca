"""Generated sets to pool, the same on every run and device."""

from typing import NamedTuple

import torch
from torch import Tensor

OUTLIER_SHARE = 0.2
OUTLIER_SCALE = 10.0


class Sets(NamedTuple):
    """`b` sets of `n` points with `m` channels: normal noise, a fifth of it ten times as wide.

    With `channels_last`, each point's channels lie together in memory.
    """

    b: int
    m: int
    n: int
    channels_last: bool = False

    def __str__(self) -> str:
        return f"({self.b}, {self.m}, {self.n})" + (", channels last" if self.channels_last else "")

    def generate(self, device: torch.device, dtype: torch.dtype = torch.float32) -> Tensor:
        x = torch.randn(self.b, self.m, self.n, generator=torch.Generator().manual_seed(1))
        x[..., : round(OUTLIER_SHARE * self.n)] *= OUTLIER_SCALE
        return laid_out(x.to(device, dtype), channels_last=self.channels_last)


def laid_out(x: Tensor, *, channels_last: bool) -> Tensor:
    """The values of `x (b, m, *)` as a new input, with the channels first or last in memory."""
    axis = -1 if channels_last else 1
    return x.detach().movedim(1, axis).contiguous().movedim(axis, 1).requires_grad_()
