"""Plain Sinkhorn sweeps, rows first, as in the paper's experiments and fixed-iteration matchers."""

import torch
from torch import Tensor

from ddn_apps.layers.transport.problem import Estimate, Problem, marginal_error, row_minima
from ddn_apps.layers.transport.scaling import ScaledKernel

CHECK_EVERY = 10  # sweeps between two looks at the error of an unrolled solve


def fixed_sweeps(problem: Problem, sweeps: int, out: Tensor) -> Estimate:
    """The plan after exactly `sweeps` sweeps, written to `out`."""
    kernel = ScaledKernel(problem, out)
    y = problem.c.log().neg_().nan_to_num_(posinf=0.0).to(out.dtype)  # v = 1
    estimate, precise = kernel.finish(kernel.sweep(y, sweeps)[:, -1:], sweeps)
    if precise.all():
        return estimate

    samples = (~precise).nonzero()[:, 0]
    sharp = problem.select(samples)
    if out.dtype == torch.float64:
        return estimate.patch(samples, _sweeps_on_potentials(sharp, sweeps))
    cost = sharp.cost.double()
    wider = fixed_sweeps(sharp._replace(cost=cost), sweeps, torch.empty_like(cost))
    return estimate.patch(samples, wider._replace(mild=precise[samples]))


def _sweeps_on_potentials(problem: Problem, sweeps: int) -> Estimate:
    """The same sweeps where the scalings could overflow."""
    cost, r, c, gamma = problem
    scores = -gamma * cost
    log_r, log_c = r.log().mT, c.log()
    a, b = torch.zeros_like(log_r), torch.zeros_like(log_c)
    for _ in range(sweeps):
        a = _or_no_mass(log_r - (scores + b).logsumexp(2, keepdim=True))
        b = _or_no_mass(log_c - (scores + a).logsumexp(1, keepdim=True))
    plan = (scores + a + b).exp_()
    error = marginal_error(plan.sum(2).unsqueeze(1), plan.sum(1, keepdim=True), r, c)
    return Estimate(plan, a.mT, b, error, torch.zeros_like(error, dtype=torch.bool), sweeps)


def _or_no_mass(potentials: Tensor) -> Tensor:
    return potentials.nan_to_num_(-torch.inf, -torch.inf, -torch.inf)


def unrolled_sweeps(problem: Problem, tol: float, max_iter: int) -> tuple[Tensor, Tensor, int]:
    """Sweep under autograd, which keeps two matrices a sweep. Return log P, error and sweeps."""
    cost, r, c, gamma = problem
    # Finite, since a softmax over a padded row of −inf would be NaN.
    nothing = torch.finfo(cost.dtype).min / 16
    forbidden = cost == torch.inf
    log_r, log_c = (
        mass.masked_fill(mass == 0, 1.0).log().masked_fill(mass == 0, nothing).to(cost.dtype)
        for mass in (r.mT, c)
    )
    reduced = (cost - row_minima(cost.detach())).masked_fill(forbidden, 0.0)
    log_plan = (-gamma.to(cost.dtype) * reduced).clamp(min=nothing).masked_fill(forbidden, nothing)

    for sweeps in range(1, max_iter + 1):
        log_plan = log_plan.log_softmax(2) + log_r
        log_plan = log_plan.log_softmax(1) + log_c
        if sweeps == max_iter or (tol > 0 and sweeps % CHECK_EVERY == 0):
            plan = log_plan.detach().exp().masked_fill_(forbidden, 0.0)
            rows, columns = plan.sum(2).unsqueeze(1), plan.sum(1, keepdim=True)
            error = marginal_error(rows, columns, r.detach(), c.detach())
            if (error <= tol).all():
                break
    return log_plan.masked_fill(forbidden, -torch.inf), error, sweeps
