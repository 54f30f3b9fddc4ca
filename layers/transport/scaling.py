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
    reciprocal,
    row_minima,
)

LEAST_MASS = 1e-10  # lighter points could be flushed out of a float32 plan
LARGEST_POTENTIAL = 4096.0  # beyond it, float32 rounding in the exponent shows in the plan


class ScaledKernel:
    """The plan diag(u) K diag(v), with K = exp(aᵢ + bⱼ − γMᵢⱼ), u = r·eˣ and v = c·eʸ.

    The kernel, and in the end the plan, is written to `out (b, m, n)`.
    """

    def __init__(self, problem: Problem, out: Tensor) -> None:
        self.problem = problem
        self.r, self.c = problem.r.to(out.dtype), problem.c.to(out.dtype)
        tiny = FLUSH[out.dtype] * 2.0**-25  # keeps the kernel's sums from zero
        self.row_offset = torch.full_like(self.r, tiny).masked_fill_(self.r == 0, 1.0)
        self.column_offset = torch.full_like(self.c, tiny).masked_fill_(self.c == 0, 1.0)
        self.a = problem.gamma * row_minima(problem.cost).mT
        self.b = torch.zeros_like(problem.c)
        self.kernel = gibbs_kernel(problem.cost, problem.gamma, self.a, out=out)

    def top_share(self) -> float:
        """Before any sweep, the share of a row that its largest entry holds, on average."""
        shares = reciprocal(self.kernel.sum(2))
        return float(shares.sum() / shares.count_nonzero())

    def sweep(self, y: Tensor, count: int) -> Tensor:
        """Fit the rows, then the columns, `count` times from `y (b, 1, n)`.

        Returns y after each sweep, `(b, count, n)`.
        """
        transposed, sums = self.kernel.mT, []
        v = y.exp().mul_(self.c)
        for _ in range(count):
            self.row_sums = torch.baddbmm(self.row_offset, v, transposed)
            self.u = self.r / self.row_sums
            sums.append(torch.baddbmm(self.column_offset, self.u, self.kernel))
            v = self.c / sums[-1]
        return torch.cat(sums, 1).log_().neg_()

    def absorb(self, y: Tensor) -> None:
        """Move the scalings into the kernel, which brings back flushed entries that now matter."""
        self.a, self.b = self.a - self.row_sums.log(), self.b + y
        gibbs_kernel(self.problem.cost, self.problem.gamma, self.a, self.b, out=self.kernel)

    def finish(self, y: Tensor, iterations: int) -> tuple[Estimate, Tensor]:
        """Turn the kernel into the plan, with the last sweep's row scalings and with `y`.

        Also says `(b,)` whether its precision was enough. Where not, the plan can be wrong even
        though it meets the marginals.
        """
        _, r, c, _ = self.problem
        x = self.row_sums.log().neg_()
        a, b = self.a + x, self.b + y
        plan = self.kernel.mul_(self.u.mT).mul_(y.exp().mul_(self.c))
        rows, columns = plan.sum(2).unsqueeze(1), torch.bmm(torch.ones_like(self.r), plan)

        # Against rᵢcⱼ, no flushed entry may have been more than a rounding error.
        headroom = math.log(torch.finfo(plan.dtype).eps / FLUSH[plan.dtype])
        precise = x.amax((1, 2)) + y.amax((1, 2)).relu_() < headroom
        potentials, masses = torch.cat([a, b], 2), torch.cat([r, c], 2)
        in_range = (potentials.abs() < LARGEST_POTENTIAL) & (masses > LEAST_MASS)
        precise &= (in_range | (masses == 0)).all((1, 2))

        mild = precise & well_linked(plan, rows, columns)
        error = marginal_error(rows, columns, r, c)
        return Estimate(plan, a + r.log(), b + c.log(), error, mild, iterations), precise
