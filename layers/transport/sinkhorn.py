"""The solver for mild problems: Sinkhorn sweeps with Anderson acceleration."""

from collections import deque

import torch
from torch import Tensor

from ddn_apps.layers.transport.problem import SMALL, Estimate, Problem
from ddn_apps.layers.transport.scaling import ScaledKernel

CYCLE = 3  # sweeps between two extrapolations
MEMORY = 3  # cycles that an extrapolation combines
MAX_LEAP = 4.0  # how far it may move a scaling's logarithm
ABSORB_AT = 12.0  # the size of that logarithm at which the kernel is rebuilt


def sinkhorn(problem: Problem, tol: float, max_iter: int, out: Tensor) -> Estimate:
    """Sweep until each sample has met `tol` or is left to Newton's method for being too slow."""
    kernel = ScaledKernel(problem, out)
    columns = problem.cost.shape[2]
    patience = 2 * CYCLE if columns <= SMALL else columns // 4
    weights = kernel.c.sqrt()
    history: deque[Tensor] = deque(maxlen=MEMORY)
    y = torch.zeros_like(kernel.c)
    milestone = torch.full_like(y[:, :, :1], torch.inf)
    deadline = torch.zeros_like(milestone)
    sweeps = 0

    while True:
        iterates = [y]
        for _ in range(min(CYCLE, max_iter - sweeps)):
            iterates.append(kernel.sweep(iterates[-1]))
            sweeps += 1

        # A sample has `patience` sweeps for each fourfold fall in its error.
        error = kernel.column_error()
        improved = error < milestone
        milestone = torch.where(improved, error / 4, milestone)
        deadline.masked_fill_(improved, sweeps + patience)
        unfinished = error > 0.9 * tol  # the rest is left for rounding in the plan
        active = unfinished & (deadline > sweeps)
        going = int(active.count_nonzero())
        # Once Newton's method must take most of a small batch, the others ride along cheaply.
        outnumbered = columns <= SMALL and int(unfinished.count_nonzero()) > 2 * going
        if not going or outnumbered or sweeps == max_iter:
            return kernel.finish(iterates[-2], sweeps)

        history.append(torch.cat(iterates, 1))
        y = torch.where(active, _extrapolate(history, weights), y)
        if y.abs().amax() > ABSORB_AT:
            kernel.absorb(y)
            history.clear()
            y = torch.zeros_like(y)


def _extrapolate(history: deque[Tensor], weights: Tensor) -> Tensor:
    """Anderson's step: the affine mix of recent sweeps whose mixed change is least.

    Each entry of `history` holds one cycle's iterates, `(b, CYCLE + 1, n)`.
    """
    results = torch.cat([cycle[:, 1:] for cycle in history], 1)
    changes = torch.cat([cycle[:, :-1] for cycle in history], 1).sub_(results).mul_(weights)
    gram = torch.bmm(changes, changes.mT)
    gram.diagonal(dim1=1, dim2=2).mul_(1 + 2e-6)
    mix, _ = torch.linalg.solve_ex(gram, torch.ones_like(gram[:, :, :1]))
    latest = results[:, -1:]
    leap = torch.bmm(mix.mT, results - latest).div_(mix.sum(1, keepdim=True))
    return leap.nan_to_num_(0.0, 0.0, 0.0).clamp_(-MAX_LEAP, MAX_LEAP).add_(latest)
