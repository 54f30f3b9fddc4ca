"""The forward pass: Sinkhorn for every sample, then Newton for those that need it."""

import torch
from torch import Tensor

from ddn_apps.layers.transport.newton import COLD_START_STEPS, newton
from ddn_apps.layers.transport.plain import fixed_sweeps
from ddn_apps.layers.transport.problem import SMALL, Estimate, Problem, groups
from ddn_apps.layers.transport.scaling import ScaledKernel
from ddn_apps.layers.transport.sinkhorn import sinkhorn

PEAKED = 0.6  # with this share of each row in one entry, Sinkhorn would only lose time


def solve(problem: Problem, tol: float, max_iter: int) -> Estimate:
    """Solve a batch, group by group. `tol=0` asks for `max_iter` plain sweeps."""
    plan = problem.cost.new_empty(problem.cost.shape)
    with torch.inference_mode():  # which makes each of the many small operations cheaper
        parts = [
            _solve_group(problem.select(group), tol, max_iter, plan[group])
            for group in groups(problem.cost)
        ]
    _, *fields, iterations = zip(*parts, strict=True)
    a, b, error, mild = (torch.cat(field) for field in fields)
    return Estimate(plan, a, b, error, mild, max(iterations))


def _solve_group(problem: Problem, tol: float, max_iter: int, out: Tensor) -> Estimate:
    if tol == 0:
        return fixed_sweeps(problem, max_iter, out)
    _, m, n = out.shape
    if m < n:  # both solvers work on the columns' potentials, so let those be the fewer
        flipped = _solve_group(problem.transpose(), tol, max_iter, out.mT)
        return flipped._replace(plan=out, a=flipped.b, b=flipped.a)

    kernel = ScaledKernel(problem, out)
    if n <= SMALL and kernel.top_share() > PEAKED:
        cold = torch.zeros(len(out), dtype=torch.bool, device=out.device)
        estimate = newton(problem, problem.c, cold, tol, max_iter)
        return estimate._replace(plan=out.copy_(estimate.plan))

    estimate, solved = sinkhorn(kernel, tol, max_iter)
    if solved.all():
        return estimate

    sharp = (~solved).nonzero()[:, 0]
    steps_left = max_iter - estimate.iterations
    warm = estimate.mild | (steps_left < COLD_START_STEPS)
    refined = newton(problem.select(sharp), estimate.b[sharp], warm[sharp], tol, steps_left)
    iterations = estimate.iterations + refined.iterations
    return estimate.patch(sharp, refined)._replace(iterations=iterations)
