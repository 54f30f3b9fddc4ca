"""Sinkhorn's sweep: rescale the rows, then the columns, for two matrix-vector products."""

import math

import torch
from torch import Tensor

from ddn_apps.layers.transport.laplacian import well_linked
from ddn_apps.layers.transport.problem import (
    FLUSH,
    Estimate,
    Problem,
    gibbs_kernel,
    marginal_error,
    row_minima,
)

TINY = 1e-30  # added to the kernel's sums, which can be zero
LEAST_MASS = 1e-10  # lighter points could be flushed out of a float32 plan
LARGEST_POTENTIAL = 4096.0  # beyond it, float32 rounding in the exponent shows in the plan


class ScaledKernel:
    """The plan diag(u) K diag(v), with K = exp(aᵢ + bⱼ − γMᵢⱼ), u = r·eˣ and v = c·eʸ.

    The kernel, and in the end the plan, is written to `out (b, m, n)`.
    """

    def __init__(self, problem: Problem, out: Tensor) -> None:
        self.problem = problem
        self.r, self.c = problem.r.to(out.dtype), problem.c.to(out.dtype)
        self.row_offset = torch.full_like(self.r, TINY).masked_fill_(self.r == 0, 1.0)
        self.column_offset = torch.full_like(self.c, TINY).masked_fill_(self.c == 0, 1.0)
        self.a = problem.gamma * row_minima(problem.cost).mT
        self.b = torch.zeros_like(problem.c)
        self.kernel = gibbs_kernel(problem.cost, problem.gamma, self.a, out=out)

    def sweep(self, y: Tensor) -> Tensor:
        """Fit the rows to the column scalings `y (b, 1, n)`; return those that fit the columns."""
        self.v = y.exp().mul_(self.c)
        self.row_sums = torch.bmm(self.v, self.kernel.mT).add_(self.row_offset)
        self.u = self.r / self.row_sums
        self.column_sums = torch.bmm(self.u, self.kernel).add_(self.column_offset)
        return self.column_sums.log().neg_()

    def column_error(self) -> Tensor:
        """The L1 error `(b, 1, 1)` halfway through the last sweep, when the rows were exact."""
        excess = torch.addcmul(self.c, self.v, self.column_sums, value=-1)
        return excess.abs_().sum(2, keepdim=True)

    def absorb(self, y: Tensor) -> None:
        """Move the scalings into the kernel, which brings back flushed entries that now matter."""
        self.a, self.b = self.a - self.row_sums.log(), self.b + y
        gibbs_kernel(self.problem.cost, self.problem.gamma, self.a, self.b, out=self.kernel)

    def finish(self, y: Tensor, iterations: int) -> Estimate:
        """Turn the kernel into the plan with the last sweep's row scalings and with `y`."""
        _, r, c, _ = self.problem
        x = self.row_sums.log().neg_()
        a, b = self.a + x, self.b + y
        plan = self.kernel.mul_(self.u.mT).mul_(y.exp().mul_(self.c))
        rows, columns = plan.sum(2).unsqueeze(1), torch.bmm(torch.ones_like(self.r), plan)

        # Against rᵢcⱼ, no flushed entry would have been more than a rounding error.
        headroom = math.log(torch.finfo(plan.dtype).eps / FLUSH[plan.dtype])
        mild = x.amax((1, 2)) + y.amax((1, 2)).clamp_(min=0) < headroom
        potentials, masses = torch.cat([a, b], 2), torch.cat([r, c], 2)
        in_range = (potentials.abs() < LARGEST_POTENTIAL) & (masses > LEAST_MASS)
        mild &= (in_range | (masses == 0)).all(2).squeeze(1)
        error = marginal_error(rows, columns, r, c)
        if mild.any():
            mild &= well_linked(plan, rows, columns)
        return Estimate(plan, a + r.log(), b + c.log(), error, mild, iterations)
