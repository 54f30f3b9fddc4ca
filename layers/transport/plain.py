"""Plain Sinkhorn iterations, rows first, as the paper and fixed-iteration matchers have them.

They use standard operators alone, and with `tol=0` they read no value.
"""

import math

import torch
from torch import Tensor

from ddn_apps.layers.transport.problem import Problem, least, marginal_error

CHECK_EVERY = 10  # iterations between two looks at the error


def plain_iterations(
    problem: Problem, tol: float, max_iter: int
) -> tuple[Tensor, Tensor, Tensor, int]:
    """Return log P, the potentials, the error and the count. Autograd keeps two matrices each."""
    cost, gamma, r, c, softness = problem
    nothing = torch.finfo(cost.dtype).min / 16  # finite, since −inf less −inf is NaN
    barred, lowest = cost == math.inf, least(cost.detach(), 2)
    log_plan = -gamma.to(cost.dtype) * (cost - lowest).masked_fill(barred, 0.0)
    log_plan = log_plan.clamp(min=nothing / 4).masked_fill(barred, nothing)
    potentials = [gamma * lowest, torch.zeros_like(c)]
    unused = [barred.all(2, keepdim=True), barred.all(1, keepdim=True)]
    log_masses = [x.masked_fill(y, 1.0).log() for x, y in zip((r.mT, c), unused, strict=True)]

    for iterations in range(1, max_iter + 1):
        for side, axis in enumerate((2, 1)):
            top = log_plan.detach().amax(axis, keepdim=True).masked_fill(unused[side], 0.0)
            log_plan = log_plan - top
            log_sums = log_plan.exp().sum(axis, keepdim=True).masked_fill(unused[side], 1.0).log()
            change = log_masses[side].to(cost.dtype) - log_sums
            if softness is not None:
                sigma = softness[..., side, None]
                pull = (top - potentials[side] + log_sums) * sigma / (1 + sigma)
                change = change + pull.to(cost.dtype)
            log_plan, potentials[side] = log_plan + change, potentials[side] - top + change

        if iterations == max_iter or (tol > 0 and iterations % CHECK_EVERY == 0):
            a, b = (x.masked_fill(y, -math.inf) for x, y in zip(potentials, unused, strict=True))
            plan = log_plan.exp()
            sums = plan.sum(2).unsqueeze(1), plan.sum(1, keepdim=True)
            error = marginal_error(problem, *sums, a.mT, b).detach()
            if iterations < max_iter and (error <= tol).all():
                break
    return (
        log_plan.masked_fill(barred, -math.inf),
        torch.cat([a[..., 0], b[:, 0]], 1),
        error,
        iterations,
    )
