"""The backward pass, from the optimality conditions.

With incoming gradients V for the plan and U for its logarithm, set G = V ⊙ P + U and solve

    [ diag(P1)   P         ] [λ]   [ G1  ]
    [ Pᵀ         diag(Pᵀ1) ] [μ] = [ Gᵀ1 ].

With W = G − P ⊙ (λᵢ + μⱼ), the gradients are −γW for the cost, −⟨W, M⟩ for γ, and λ and μ for
the marginals. The methods differ only in how they solve the system.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ddn_apps.layers.linalg import conjugate_gradients
from ddn_apps.layers.transport.laplacian import RIDGE, column_links, solve_laplacian_
from ddn_apps.layers.transport.problem import (
    FLUSH,
    LOG2_E,
    SMALL,
    gibbs_kernel,
    reciprocal,
    row_shares_,
)

CG_TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-11}
LEAK_TOLERANCE = 1e-3  # the share of a direct solve's right-hand side that it may leave unmet


class System(NamedTuple):
    """The plan, as `exp(aᵢ + bⱼ − γMᵢⱼ)`, and the incoming gradients `(b, m, n)`, if any."""

    cost: Tensor
    gamma: Tensor
    a: Tensor
    b: Tensor
    v: Tensor | None
    u: Tensor | None

    def select(self, samples: Tensor | slice) -> "System":
        cost, gamma, a, b, v, u = (None if field is None else field[samples] for field in self)
        return System(cost, gamma, a, b, v, u)  # type: ignore[arg-type]

    def transpose(self) -> "System":
        v, u = (None if field is None else field.mT for field in (self.v, self.u))
        return System(self.cost.mT, self.gamma, self.b, self.a, v, u)

    def weighted(self, plan: Tensor, out: Tensor | None = None) -> Tensor:
        """G = V ⊙ P + U."""
        g = torch.empty_like(plan) if out is None else out
        if self.v is None:
            assert self.u is not None
            return g.copy_(self.u)
        torch.mul(plan, self.v, out=g)
        return g if self.u is None else g.add_(self.u)


class Multipliers(NamedTuple):
    """λ `(b, 1, m)` and μ `(b, 1, n)` in float64, and whether the system was `solved (b,)`."""

    rows: Tensor
    columns: Tensor
    solved: Tensor


Method = Callable[[System, Tensor], Multipliers]


def adjoint(system: System, mild: Tensor, backward: str, out: Tensor) -> Multipliers:
    """Write W to `out`. The block method takes the samples that the chosen one cannot solve."""
    if backward == "approx":
        return _approximate(system, out)
    _, m, n = out.shape
    if m < n:
        columns, rows, solved = adjoint(system.transpose(), mild, backward, out.mT)
        return Multipliers(rows, columns, solved)

    if backward == "block" or (backward == "auto" and n <= SMALL):
        return _block(system, out)
    result = Multipliers(torch.empty_like(system.a), torch.empty_like(system.b), mild & False)
    if backward == "full":
        _apply(_full, ~result.solved, system, out, result)
    else:
        _apply(_matrix_free, mild, system, out, result)
    _apply(_block, ~result.solved, system, out, result)
    return result


def _apply(method: Method, chosen: Tensor, system: System, out: Tensor, into: Multipliers) -> None:
    """Run `method` on the `chosen (b,)` samples."""
    samples: Tensor | slice = chosen.nonzero()[:, 0]
    if len(samples) == 0:
        return
    if len(samples) == len(chosen):
        samples = slice(None)  # views, where indexing would copy
    w = out[samples]
    for field, part in zip((out, *into), (w, *method(system.select(samples), w)), strict=True):
        field[samples] = part


def _approximate(system: System, out: Tensor) -> Multipliers:
    """The paper's approximation ignores the constraints: W = G."""
    cost, gamma, a, b, _, _ = system
    system.weighted(gibbs_kernel(cost.double(), gamma, a, b), out)
    solved = torch.ones(len(out), dtype=torch.bool, device=out.device)
    return Multipliers(torch.zeros_like(a), torch.zeros_like(b), solved)


def _matrix_free(system: System, out: Tensor) -> Multipliers:
    """Conjugate gradients on the Schur complement, scaled to a diagonal of at most one."""
    plan = gibbs_kernel(system.cost, system.gamma, system.a, system.b)
    g = system.weighted(plan, out)
    ones = torch.ones_like(system.a, dtype=plan.dtype)
    g_rows, g_columns = g.sum(2).unsqueeze(1), torch.bmm(ones, g)
    per_row, columns = reciprocal(plan.sum(2).unsqueeze(1)), torch.bmm(ones, plan)
    per_column = reciprocal(columns)
    scale = per_column.sqrt()

    def schur(x: Tensor) -> Tensor:
        x = x.unsqueeze(1)
        back = torch.bmm(torch.bmm(x * scale, plan.mT).mul_(per_row), plan)
        return torch.addcmul(x, back, scale, value=-1).squeeze(1)

    rhs = g_columns - torch.bmm(g_rows * per_row, plan)
    rhs -= columns * rhs.sum(2, keepdim=True)  # rounding error along the null vector
    tol, max_iter = CG_TOLERANCE[plan.dtype], plan.shape[2] + 20
    x, solved = conjugate_gradients(schur, (rhs * scale).squeeze(1), tol=tol, max_iter=max_iter)
    lam = (g_rows - torch.bmm(x.unsqueeze(1) * scale, plan.mT)) * per_row
    mu = (g_columns - torch.bmm(lam, plan)) * per_column  # mends the light columns that CG neglects
    g.addcmul_(plan, lam.mT, value=-1).addcmul_(plan, mu, value=-1)
    return Multipliers(lam.double(), mu.double(), solved)


def _block(system: System, out: Tensor) -> Multipliers:
    """The paper's block inverse: one Cholesky factorisation of the Schur complement."""

    def solve(plan: Tensor, shares: Tensor, rhs: Tensor) -> Tensor:
        links = column_links(plan, shares)
        return solve_laplacian_(links, links.sum(1, keepdim=True).mul_(1 + RIDGE), rhs)

    return _direct(system, out, solve)


def _full(system: System, out: Tensor) -> Multipliers:
    """The paper's baseline: the inverse of the whole `(m + n) × (m + n)` matrix."""

    def solve(plan: Tensor, shares: Tensor, rhs: Tensor) -> Tensor:
        m = plan.shape[1]
        sums = torch.cat([plan.sum(2), plan.sum(1)], 1)
        matrix = torch.diag_embed(sums.masked_fill(sums == 0, 1.0) * (1 + RIDGE / 100))
        matrix[:, :m, m:], matrix[:, m:, :m] = plan, plan.mT
        inverse, _ = torch.linalg.inv_ex(matrix)
        return torch.bmm(rhs, inverse[:, m:, m:].nan_to_num(0.0, 0.0, 0.0))

    return _direct(system, out, solve)


def _direct(
    system: System, out: Tensor, solve: Callable[[Tensor, Tensor, Tensor], Tensor]
) -> Multipliers:
    """Eliminate the rows, let `solve(plan, shares, rhs)` find μ, and substitute back, in float64."""
    cost, gamma, a, b, _, _ = system
    exponent = torch.addcmul((a * LOG2_E).mT, cost, gamma, value=-LOG2_E).add_(b, alpha=LOG2_E)
    largest, heaviest = exponent.max(2, keepdim=True)
    shares, totals = row_shares_(exponent)
    # Keep every allowed pair as a link, so that a gradient can flow through one that underflows.
    shares.add_(exponent > -torch.inf, alpha=FLUSH[torch.float64])
    rows = largest.exp2_().mul_(totals)
    plan = shares * rows

    def zero_row_sums_(matrix: Tensor) -> Tensor:
        """Take each row's sum from its heaviest entry, where it would be a cancellation's noise."""
        matrix.scatter_(2, heaviest, 0.0)
        return matrix.scatter_(2, heaviest, matrix.sum(2, keepdim=True).neg_())

    g = system.weighted(plan)
    g_rows = g.sum(2, keepdim=True)
    w = zero_row_sums_(g.addcmul_(shares, g_rows, value=-1))
    rhs = w.sum(1, keepdim=True)
    size = torch.linalg.vector_norm(w, dim=(1, 2))
    mu = solve(plan, shares, rhs)
    mean_mu = torch.bmm(mu, shares.mT).mT
    out.copy_(zero_row_sums_(w.addcmul_(plan, torch.sub(mean_mu, mu, out=shares))))
    leaks = torch.linalg.vector_norm(w.sum(1), dim=1) > LEAK_TOLERANCE * size
    return Multipliers((g_rows * reciprocal(rows) - mean_mu).mT, mu, ~leaks)
