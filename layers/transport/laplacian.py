"""The Schur complement diag(Pᵀ1) − Pᵀ diag(P1)⁻¹ P: Newton's matrix, and the backward pass's.

It is the Laplacian of a graph on the columns, in which two columns are linked by the mass of the
rows that they share. Near a permutation those links are tiny.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ddn_apps.layers.transport.problem import FLUSH, reciprocal

# A link weaker than this share of its neighbours is lost in float64 rounding.
RIDGE = 1e-13

# A column is well linked if it gets this share of what the plan rcᵀ would send it.
STRONG_LINK = 1e-2


class RowShares(NamedTuple):
    """A matrix as `shares (b, m, n)`, whose rows sum to one, times `total · 2^largest (b, m, 1)`.

    `heaviest (b, m, 1)` is the column of each row's largest entry.
    """

    shares: Tensor
    heaviest: Tensor
    largest: Tensor
    total: Tensor


def row_shares_(exponent: Tensor) -> RowShares:
    """Normalise the rows of 2^exponent, whose maxima are taken out of `exponent` in place."""
    largest, heaviest = exponent.max(2, keepdim=True)
    exponent -= largest.nan_to_num(neginf=0.0)
    shares = torch.threshold_(exponent.exp2(), FLUSH[exponent.dtype], 0.0)
    total = shares.sum(2, keepdim=True)
    return RowShares(shares.mul_(reciprocal(total)), heaviest, largest, total)


def zero_row_sums_(matrix: Tensor, heaviest: Tensor) -> Tensor:
    """Replace each row's heaviest entry by minus the sum of the others.

    Where the row should sum to zero, that entry is otherwise all rounding error.
    """
    matrix.scatter_(2, heaviest, 0.0)
    return matrix.scatter_(2, heaviest, matrix.sum(2, keepdim=True).neg_())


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
    return solve_definite(matrix, rhs)[0]


def solve_definite(matrix: Tensor, rhs: Tensor) -> tuple[Tensor, Tensor]:
    """Solve by Cholesky for `x (b, 1, n)`, and say `(b,)` whether the factorisation succeeded."""
    lower, failure = torch.linalg.cholesky_ex(matrix.mT)
    half = torch.linalg.solve_triangular(lower, rhs.mT, upper=False)
    return torch.linalg.solve_triangular(lower.mT, half, upper=True).mT, failure == 0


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
