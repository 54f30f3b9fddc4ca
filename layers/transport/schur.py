"""Four ways to solve the backward pass's system for μ, once λ is eliminated.

The first two are for mild plans. They take P, 1 / P1 as `per_row`, (Pᵀ1)^(−1/2) as `scale` and a
scaled right-hand side, solve with I − AᵀA for the matching A, and say `(b,)` where they succeeded.
The other two take a float64 P and its rows' `shares`; their caller checks the result.
"""

import torch
from torch import Tensor

from ddn_apps.layers.linalg import conjugate_gradients
from ddn_apps.layers.transport.laplacian import (
    RIDGE,
    column_links,
    solve_definite,
    solve_laplacian_,
)
from ddn_apps.layers.transport.problem import reciprocal

CG_TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-11}


def by_cg(plan: Tensor, per_row: Tensor, scale: Tensor, rhs: Tensor) -> tuple[Tensor, Tensor]:
    """Matrix-free: two products with the plan a step."""
    transposed = plan.mT

    def schur(x: Tensor) -> Tensor:
        x = x.unsqueeze(1)
        back = torch.bmm(torch.bmm(x * scale, transposed).mul_(per_row), plan)
        return torch.addcmul(x, back, scale, value=-1).squeeze(1)

    tol, max_iter = CG_TOLERANCE[plan.dtype], plan.shape[2] + 20
    x, solved = conjugate_gradients(schur, rhs.squeeze(1), tol=tol, max_iter=max_iter)
    return x.unsqueeze(1), solved


def by_cholesky(plan: Tensor, per_row: Tensor, scale: Tensor, rhs: Tensor) -> tuple[Tensor, Tensor]:
    """The paper's block inverse, as one factorisation and one solve."""
    scaled = (plan * per_row.sqrt().mT).mul_(scale)
    null = reciprocal(scale)  # its outer product makes the matrix definite
    schur = (null.mT * null).baddbmm_(scaled.mT, scaled, alpha=-1)
    schur.diagonal(dim1=1, dim2=2).add_(1.0)
    return solve_definite(schur, rhs)


def by_laplacian(plan: Tensor, shares: Tensor, rhs: Tensor) -> Tensor:
    """The block inverse again, built without cancellation."""
    links = column_links(plan, shares)
    return solve_laplacian_(links, links.sum(1, keepdim=True).mul_(1 + RIDGE), rhs)


def by_full_inverse(plan: Tensor, shares: Tensor, rhs: Tensor) -> Tensor:
    """The paper's baseline: invert the whole matrix, of side m + n."""
    m = plan.shape[1]
    sums = torch.cat([plan.sum(2), plan.sum(1)], 1)
    # One constraint is redundant. Tying a multiplier to zero has the effect of dropping it.
    sums.scatter_add_(1, sums.argmax(1, keepdim=True), torch.ones_like(sums))
    matrix = torch.diag_embed(sums.masked_fill(sums == 0, 1.0) * (1 + RIDGE))
    matrix[:, :m, m:], matrix[:, m:, :m] = plan, plan.mT
    inverse, _ = torch.linalg.inv_ex(matrix)
    return torch.bmm(rhs, inverse[:, m:, m:].nan_to_num(0.0, 0.0, 0.0))
