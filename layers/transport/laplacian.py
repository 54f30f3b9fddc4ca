"""The Schur complement diag(Pᵀ1) − Pᵀ diag(P1)⁻¹ P: Newton's matrix, and the backward pass's.

It is the Laplacian of a graph on the columns, in which two columns are linked by the mass of the
rows that they share. Near a permutation those links are tiny. So its diagonal is built up from
their sums, and never taken as a difference of nearly equal masses.
"""

import torch
from torch import Tensor

from ddn_apps.layers.transport.problem import reciprocal

# A link is lost in float64 rounding below this share of its neighbours, or below TINY.
RIDGE, TINY = 1e-13, 1e-150

# A column is well linked if it gets this share of what the plan rcᵀ would send it.
STRONG_LINK = 1e-2


def with_row_sums(matrix: Tensor, heaviest: Tensor, sums: Tensor | float) -> Tensor:
    """Set each row's `heaviest` entry, otherwise all rounding error, from the row's known sum."""
    is_heaviest = heaviest == torch.arange(matrix.shape[2], device=matrix.device)
    others = matrix.masked_fill(is_heaviest, 0.0)
    return torch.where(is_heaviest, sums - others.sum(2, keepdim=True), others)


def column_links(plan: Tensor, shares: Tensor) -> Tensor:
    """The graph's weights `(b, n, n)`. `shares` is `plan (b, m, n)` with rows that sum to one."""
    links = torch.bmm(plan.mT, shares)
    links.diagonal(dim1=1, dim2=2).zero_()
    return links


def solve_laplacian_(links: Tensor, diagonal: Tensor, rhs: Tensor) -> Tensor:
    """Solve (diag(diagonal) − links) x = rhs for `x (b, k, n)`, overwriting `links`."""
    matrix = links.neg_()
    matrix.diagonal(dim1=1, dim2=2).copy_(diagonal.squeeze(1))
    return solve_definite(matrix, rhs)[0]


def solve_definite(matrix: Tensor, rhs: Tensor) -> tuple[Tensor, Tensor]:
    """Solve by Cholesky for `x (b, k, n)`, and say `(b,)` whether the factorisation succeeded."""
    lower, failure = torch.linalg.cholesky_ex(matrix)
    return torch.cholesky_solve(rhs.mT, lower).mT, failure == 0


def is_well_linked(plan: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Whether strong links join all the columns `(b,)`, given the plan's row and column sums.

    Where they do not, the marginals can be met while the potentials are still far off.
    """
    per_row, threshold = reciprocal(rows), STRONG_LINK * columns / columns.sum(2, keepdim=True)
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


def is_loose(plan: Tensor, shares: Tensor, allowed: Tensor, ground: Tensor | float) -> Tensor:
    """Whether an `allowed` pair joins columns that are tied by little more than rounding `(b,)`.

    Rounding is made to pull each column its own way. Linked columns must then move together.
    """
    links = column_links(plan, shares)
    leak = links.sum(1, keepdim=True).mul_(RIDGE).add_(TINY)
    places = torch.arange(plan.shape[2], device=plan.device, dtype=plan.dtype)
    pulls = torch.stack([places / len(places), places.square().sin()])
    moves = solve_laplacian_(links, links.sum(1, keepdim=True) + leak + ground, leak * pulls)
    apart = (moves[:, :, None] - torch.bmm(moves, shares.mT)[..., None]).abs_().amax(1) > 5e-3
    return (apart & allowed).any((1, 2))
