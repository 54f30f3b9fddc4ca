"""The Schur complement diag(Pᵀ1) − Pᵀ diag(P1)⁻¹ P: Newton's matrix, and the backward pass's.

It is the Laplacian of a graph on the columns, in which two columns are linked by the mass of the
rows that they share. Near a permutation those links are tiny.
"""

import torch
from torch import Tensor

from ddn_apps.layers.transport.problem import reciprocal

# A link weaker than this share of its neighbours is lost in float64 rounding.
RIDGE = 1e-12

# A column is well linked if it gets this share of what the plan rcᵀ would send it.
STRONG_LINK = 1e-2


def column_links(plan: Tensor, shares: Tensor) -> Tensor:
    """The graph's weights `(b, n, n)`. `shares` is `plan (b, m, n)` with rows that sum to one."""
    links = torch.bmm(plan.mT, shares)
    links.diagonal(dim1=1, dim2=2).zero_()
    return links


def solve_laplacian_(links: Tensor, diagonal: Tensor, rhs: Tensor) -> Tensor:
    """Solve (diag(diagonal) − links) x = rhs for `x (b, 1, n)`, overwriting `links`.

    A diagonal built up from the links' sums, not as a difference of nearly equal masses, keeps
    the matrix diagonally dominant, so that the factorisation cannot fail.
    """
    matrix = links.neg_()
    matrix.diagonal(dim1=1, dim2=2).copy_(diagonal.masked_fill(diagonal == 0, 1.0).squeeze(1))
    upper, _ = torch.linalg.cholesky_ex(matrix.mT, upper=True)
    half = torch.linalg.solve_triangular(upper.mT, rhs.mT, upper=False)
    solution: Tensor = torch.linalg.solve_triangular(upper, half, upper=True)
    return solution.mT


def well_linked(plan: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Whether strong links join all the columns `(b,)`, given the plan's row and column sums.

    Where they do not, the marginals can be met while the potentials are still far off.
    """
    per_row, threshold = reciprocal(rows), STRONG_LINK * columns
    reached = torch.zeros_like(columns).scatter_(2, columns.argmax(2, keepdim=True), 1.0)
    count = len(plan)
    while count < reached.numel():
        sent = torch.bmm(reached, plan.mT)
        received = torch.bmm(sent * per_row, plan)
        reached.masked_fill_(received >= threshold * sent.sum(2, keepdim=True), 1.0)
        before, count = count, int(reached.count_nonzero())
        if count == before:
            break
    return reached.all(2).squeeze(1)
