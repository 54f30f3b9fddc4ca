"""The solver for mild problems: Sinkhorn sweeps with Anderson acceleration."""

import math

import torch
from torch import Tensor

from ddn_apps.layers.transport.problem import SMALL, Estimate
from ddn_apps.layers.transport.scaling import ScaledKernel

CYCLE = 3  # sweeps between two extrapolations
LONG_CYCLE = 5  # the same where a sweep costs less than the bookkeeping,
CHEAP_COLUMNS = 300  # which is up to about this size
MEMORY = 10  # sweeps that an extrapolation combines
MAX_LEAP = 4.0  # how far it may move a scaling's logarithm
LIGHT_ERROR = 30.0  # the relative error allowed in any one column, in units of the tolerance
ABSORB_AT = 12.0  # the size of that logarithm at which the kernel is rebuilt


def sinkhorn(kernel: ScaledKernel, tol: float, max_iter: int) -> tuple[Estimate, Tensor]:
    """Sweep until each sample has met `tol`, or is so slow that Newton's method would be faster.

    Also says `(b,)` which samples are solved.
    """
    columns = kernel.c.shape[2]
    cycle = LONG_CYCLE if columns <= CHEAP_COLUMNS else CYCLE
    patience = cycle if columns <= SMALL else columns // 4
    goal = 0.9 * tol  # the rest is left for rounding in the plan
    weights = kernel.c.sqrt()
    y = torch.zeros_like(kernel.c)
    results = changes = y[:, :0]
    stalled = torch.zeros_like(y[:, :, :1], dtype=torch.bool)
    sweeps, milestone, deadline = 0, math.inf, 0

    while True:
        after = kernel.sweep(y, min(cycle, max_iter - sweeps))
        before = torch.cat([y, after[:, :-1]], 1)
        change = before - after
        sweeps += after.shape[1]

        error = _column_error(change[:, -1:], kernel.c).masked_fill_(stalled, 0.0)
        worst = float(error.amax())
        if worst < milestone:  # each fourfold fall in the error buys `patience` more sweeps
            milestone, deadline = worst / 4, sweeps + patience
        # In a small batch, Newton's method takes the other unfinished samples at little cost.
        if worst <= goal or sweeps == max_iter or (sweeps >= deadline and columns <= SMALL):
            break
        if sweeps >= deadline:
            stalled |= ~(error < milestone)
            milestone = math.inf

        results = torch.cat([results, after], 1)[:, -MEMORY:]
        changes = torch.cat([changes, change.mul_(weights)], 1)[:, -MEMORY:]
        y = torch.where(error > goal, _extrapolate(results, changes), y)
        if float(y.abs().amax()) > ABSORB_AT:
            kernel.absorb(y)
            y, results, changes = torch.zeros_like(y), y[:, :0], y[:, :0]

    estimate, _ = kernel.finish(before[:, -1:], sweeps)
    settled = ((error <= tol) & ~stalled).flatten()
    return estimate, settled & estimate.mild & (estimate.error <= tol)


def _column_error(change: Tensor, c: Tensor) -> Tensor:
    """The L1 error `(b, 1, 1)` before a sweep that changed y so, or more if a light column lags."""
    relative = change.abs()
    l1 = (relative * c).sum(2, keepdim=True)
    return torch.maximum(l1, relative.amax(2, keepdim=True) / LIGHT_ERROR)


def _extrapolate(results: Tensor, changes: Tensor) -> Tensor:
    """Anderson's step: the affine mix of recent `results (b, k, n)` whose mixed change is least."""
    gram = torch.bmm(changes, changes.mT)
    gram.diagonal(dim1=1, dim2=2).mul_(1 + 2e-6)
    mix, _ = torch.linalg.solve_ex(gram, gram.new_ones(len(gram), gram.shape[1], 1))
    latest = results[:, -1:]
    leap = torch.bmm(mix.mT, results - latest).div_(mix.sum(1, keepdim=True))
    return leap.nan_to_num_(0.0, 0.0, 0.0).clamp_(-MAX_LEAP, MAX_LEAP).add_(latest)
