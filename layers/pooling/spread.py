"""The typical distance from a point to its set's centre, and a running estimate of it."""

import math
from collections import deque

import torch
from torch import Tensor, distributed
from torch.utils.module_tracker import ModuleTracker

from ddn_apps.layers.pooling.sets import norm
from ddn_apps.layers.pooling.starts import quantile_index
from ddn_apps.layers.precision import upcast

SAMPLE_SIZE = 32
GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


def set_spreads(x: Tensor, weights: Tensor | None, channelwise: bool) -> Tensor:
    """Each set's median distance to a trimmed mean, `(b,)`, or NaN if its points are all one.

    `x` is `(b, m, n)` and `weights` is `(b, n)`. Channelwise, it is the median over some channels.
    """
    if x.numel() == 0:
        return upcast(x.new_full((len(x),), torch.nan))
    points = _sample(x, weights)
    if channelwise:
        stride = -(-x.shape[1] // SAMPLE_SIZE)
        points = points.mT[:, ::stride].reshape(-1, SAMPLE_SIZE, 1)

    # A point of median size is no huge stray, and gives a unit in which squares stay in range.
    sizes = points.abs().amax(2, keepdim=True)
    unit, middle = _median_of_positive(sizes)
    offsets = (points - points.take_along_dim(middle, 1)).div_(unit)
    distances = norm(offsets)
    inside = (distances <= 1.5 * _median_of_positive(distances)[0]).to(points.dtype)
    centre = (inside / inside.sum(1, keepdim=True)).mT @ offsets.nan_to_num_(0)
    spreads = _median_of_positive(norm(offsets.sub_(centre)))[0] * unit

    spreads = spreads.view(len(x), -1).nanmedian(1).values
    usable = spreads.isfinite() if weights is None else spreads.isfinite() & weights.any(1)
    return torch.where(usable, spreads, torch.nan)


def batch_spread(spreads: Tensor) -> Tensor:
    """The median of `spreads (b,)` over all ranks, or NaN if no set has one."""
    if distributed.is_available() and distributed.is_initialized():
        # Ranks may hold different numbers of sets, so each fills its own row of a shared table.
        width = torch.tensor(len(spreads), device=spreads.device)
        distributed.all_reduce(width, distributed.ReduceOp.MAX)
        table = spreads.new_zeros(distributed.get_world_size(), int(width) + 1)
        table[distributed.get_rank(), : len(spreads)] = spreads
        distributed.all_reduce(table)
        spreads = torch.where(table > 0, table, torch.nan)
    return spreads.nanmedian()


class Replay:
    """Remembers the spread that recent training calls used.

    Activation checkpointing repeats a call during the backward pass, when the running spread has
    moved on. The repeat is recognised by its sets' own spreads.
    """

    def __init__(self) -> None:
        self._calls: deque[tuple[Tensor, Tensor]] = deque(maxlen=256)

    def record(self, spreads: Tensor, used: Tensor) -> None:
        self._calls.appendleft((spreads.nansum(), used))

    def recall(self, spreads: Tensor) -> Tensor | None:
        """The spread to use again, or None if this call is no repeat."""
        if not self._calls or not ModuleTracker().is_bw:
            return None
        marks = torch.stack([mark.to(spreads) for mark, _ in self._calls])
        return self._calls[int((marks - spreads.nansum()).abs().argmin())][1]


def _sample(x: Tensor, weights: Tensor | None) -> Tensor:
    """`(b, SAMPLE_SIZE, m)` points, drawn by weight at levels that fall in step with no grid."""
    b, _, n = x.shape
    levels = (torch.arange(1, SAMPLE_SIZE + 1, device=x.device) * GOLDEN_RATIO).frac()
    if weights is None:
        weights = levels.new_ones(b, n)
    weights = weights / weights.amax(1, keepdim=True)
    index = quantile_index(weights.unsqueeze(1), levels.to(weights.dtype)).squeeze(1)
    return upcast(x.mT[torch.arange(b, device=x.device)[:, None], index])


def _median_of_positive(values: Tensor) -> tuple[Tensor, Tensor]:
    """The median over axis 1, and its index. Ties at zero, common after a ReLU, are left out."""
    return torch.nn.functional.threshold(values, 0, torch.nan).nanmedian(1, keepdim=True)
