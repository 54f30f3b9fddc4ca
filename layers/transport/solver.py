"""The forward pass in PyTorch: Sinkhorn for every sample, then Newton for those that need it."""

import torch
from torch import Tensor

from ddn_apps.layers.transport.newton import newton
from ddn_apps.layers.transport.problem import WELL_CONDITIONED, Estimate, Problem
from ddn_apps.layers.transport.ranges import FAR_REACH
from ddn_apps.layers.transport.sinkhorn import ScaledKernel, sinkhorn

PEAKED = 0.6  # with this share of each row in one entry, iterations would only lose time
COLD_START_STEPS = 30  # what raising γ from a low value may take
NEAR_REACH = 1e8  # a larger γM probably stands for a forbidden pair


def solve(problem: Problem, start: Tensor | None, tol: float, max_iter: int) -> Estimate:
    """`start (b, m + n + 1)` is a guess at the potentials over γ, and then 1 if it was sharp."""
    _, m, n = problem.cost.shape
    if m < n:  # both solvers work on the columns' potentials, so let those be the fewer
        start = None if start is None else torch.cat([start[:, :-1].roll(n, 1), start[:, -1:]], 1)
        flipped = solve(problem.transpose(), start, tol, max_iter)
        return flipped._replace(plan=flipped.plan.mT, a=flipped.b, b=flipped.a)

    beta = None
    if start is not None:
        beta = start[:, None, m:-1] * problem.gamma - problem.c.log()
        beta = beta.where(beta.abs() < FAR_REACH, 0.0)
    kernel = ScaledKernel(problem, beta)
    if kernel.top_share() > PEAKED if start is None else start[:, -1].all():
        warm = kernel.r.new_full(kernel.r.shape[:1], start is not None, dtype=torch.bool)
        found = newton(problem, kernel.beta, warm, NEAR_REACH, tol, max_iter)
    else:
        found = sinkhorn(kernel, tol, max_iter)
        conditioned, steps_left = found.kind == WELL_CONDITIONED, max_iter - found.iterations
        samples = (~(conditioned & (found.error <= tol))).nonzero()[:, 0]
        if len(samples) == 0:
            return found
        beta, warm = found.b - problem.c.log(), conditioned | (steps_left < COLD_START_STEPS)
        part = problem.select(samples), beta[samples], warm[samples]
        found = found.patch(samples, newton(*part, NEAR_REACH, tol, steps_left))

    # Short steps never arrive if mass must cross a pair far dearer than those in use at the start,
    # as with tied costs. Those samples start again, from a γ low enough for all their pairs.
    samples, steps_left = (~(found.error <= tol)).nonzero()[:, 0], max_iter - found.iterations
    if len(samples) == 0 or steps_left < COLD_START_STEPS:
        return found
    part = problem.select(samples), found.b[samples], warm[samples] & False
    return found.patch(samples, newton(*part, FAR_REACH, tol, steps_left))
