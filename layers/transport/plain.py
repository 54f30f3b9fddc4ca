"""Plain Sinkhorn iterations, rows first, as the paper and fixed-iteration matchers have them.

They use standard operators alone, and with `tol=0` they read no value. Autograd keeps two matrices
for each.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ddn_apps.layers.transport.problem import Problem, least, marginal_error

CHECK_EVERY = 10  # iterations between two looks at the error


def plain_iterations(
    problem: Problem, tol: float, max_iter: int
) -> tuple[Tensor, Tensor, Tensor, int]:
    """Return log P, the potentials, the error and the count."""
    log_plan, lowest, barred, unused, log_masses = _prepared(problem)
    potentials = [problem.gamma * lowest, torch.zeros_like(problem.c)]

    for iterations, is_judged in _schedule(tol, max_iter):
        for side, axis in enumerate((2, 1)):
            top = log_plan.detach().amax(axis, keepdim=True).masked_fill(unused[side], 0.0)
            log_plan = log_plan - top
            log_sums = log_plan.exp().sum(axis, keepdim=True).masked_fill(unused[side], 1.0).log()
            change = log_masses[side] - log_sums
            if problem.softness is not None:
                sigma = problem.softness[..., side, None]
                pull = (top - potentials[side] + log_sums) * sigma / (1 + sigma)
                change = change + pull.to(log_plan.dtype)
            log_plan, potentials[side] = log_plan + change, potentials[side] - top + change

        if is_judged:
            a, b = (x.masked_fill(y, -math.inf) for x, y in zip(potentials, unused, strict=True))
            error = _error(problem, log_plan, a.mT, b)
            if iterations < max_iter and (error <= tol).all():
                break
    both = torch.cat([a[..., 0], b[:, 0]], 1)
    return log_plan.masked_fill(barred, -math.inf), both, error, iterations


def softmax_iterations(
    problem: Problem, tol: float, max_iter: int
) -> tuple[Tensor, None, Tensor, int]:
    """The same for a balanced problem. Without the potentials, it takes half the time."""
    log_plan, _, barred, unused, log_masses = _prepared(problem)
    nothing = _nothing(log_plan)
    log_r, log_c = (x.masked_fill(y, nothing) for x, y in zip(log_masses, unused, strict=True))

    for iterations, is_judged in _schedule(tol, max_iter):
        log_plan = (log_plan.log_softmax(2) + log_r).log_softmax(1) + log_c
        if is_judged:
            error = _error(problem, log_plan)
            if iterations < max_iter and (error <= tol).all():
                break
    return log_plan.masked_fill(barred, -math.inf), None, error, iterations


def _prepared(problem: Problem) -> tuple[Tensor, Tensor, Tensor, list[Tensor], list[Tensor]]:
    """The first log P, the least cost that it took from each row, and the barred pairs.

    Then, for each side, its unused points and its log masses.
    """
    cost, gamma, r, c, _ = problem
    barred, lowest, nothing = cost == math.inf, least(cost.detach(), 2), _nothing(cost)
    log_plan = -gamma.to(cost.dtype) * (cost - lowest).masked_fill(barred, 0.0)
    log_plan = log_plan.clamp(min=nothing / 4).masked_fill(barred, nothing)
    unused = [barred.all(2, keepdim=True), barred.all(1, keepdim=True)]
    masses = [x.masked_fill(y, 1.0) for x, y in zip((r.mT, c), unused, strict=True)]
    return log_plan, lowest, barred, unused, [x.log().to(cost.dtype) for x in masses]


def _nothing(like: Tensor) -> float:
    """The logarithm of no mass. It is finite, since −inf less −inf is NaN."""
    return torch.finfo(like.dtype).min / 16


def _schedule(tol: float, max_iter: int) -> Iterator[tuple[int, bool]]:
    for count in range(1, max_iter + 1):
        yield count, count == max_iter or (tol > 0 and count % CHECK_EVERY == 0)


def _error(problem: Problem, log_plan: Tensor, *potentials: Tensor) -> Tensor:
    plan = log_plan.detach().exp()
    sums = plan.sum(2).unsqueeze(1), plan.sum(1, keepdim=True)
    return marginal_error(problem, *sums, *potentials).detach()
