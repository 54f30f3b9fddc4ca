"""The backward pass, from the optimality conditions.

With incoming gradients V for the plan and U for its logarithm, set G = V ⊙ P + U and solve

    [ diag(P1)   P         ] [λ]   [ G1  ]
    [ Pᵀ         diag(Pᵀ1) ] [μ] = [ Gᵀ1 ].

With W = G − P ⊙ (λᵢ + μⱼ), the gradients are −γW for the cost, −⟨W, M⟩ for γ, and λ and μ for
the marginals. The methods differ only in how they solve the system.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ddn_apps.layers.transport import schur
from ddn_apps.layers.transport.laplacian import row_shares_, zero_row_sums_
from ddn_apps.layers.transport.problem import FLUSH, LOG2_E, SMALL, gibbs_kernel, reciprocal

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

    def without_forbidden(self) -> "System":
        """Drop the gradients of entries that are constant: forbidden pairs and padding."""
        if self.cost.amax() < torch.inf:
            return self
        forbidden = self.cost == torch.inf
        v, u = (None if g is None else g.masked_fill(forbidden, 0.0) for g in (self.v, self.u))
        return self._replace(v=v, u=u)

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


def adjoint(system: System, mild: Tensor, backward: str, out: Tensor) -> Multipliers:
    """Write W to `out`. The block method takes the samples that the chosen one cannot solve."""
    if backward == "approx":
        return _approximate(system, out)
    _, m, n = out.shape
    if m < n:
        columns, rows, solved = adjoint(system.transpose(), mild, backward, out.mT)
        return Multipliers(rows, columns, solved)

    if backward == "auto":
        backward = "block" if n <= SMALL else "cg"
    if backward == "full":
        result = _careful(system, out, schur.by_full_inverse)
    else:
        quick = partial(_quick, solve=schur.by_cg if backward == "cg" else schur.by_cholesky)
        unsolved = Multipliers(torch.empty_like(system.a), torch.empty_like(system.b), mild & False)
        result = _apply(quick, mild, system, out, unsolved)
    return _apply(partial(_careful, solve=schur.by_laplacian), ~result.solved, system, out, result)


def _apply(
    method: Callable[[System, Tensor], Multipliers],
    chosen: Tensor,
    system: System,
    out: Tensor,
    result: Multipliers,
) -> Multipliers:
    """Run `method` on the `chosen (b,)` samples, and keep `result` for the others."""
    count = int(chosen.count_nonzero())
    if count == len(chosen):
        return method(system, out)
    if count:
        w = out[chosen]
        for field, part in zip((*result, out), (*method(system.select(chosen), w), w), strict=True):
            field[chosen] = part
    return result


def _approximate(system: System, out: Tensor) -> Multipliers:
    """The paper's approximation ignores the constraints: W = G."""
    cost, gamma, a, b, _, _ = system
    system.weighted(gibbs_kernel(cost.double(), gamma, a, b), out)
    solved = torch.ones(len(out), dtype=torch.bool, device=out.device)
    return Multipliers(torch.zeros_like(a), torch.zeros_like(b), solved)


def _quick(system: System, out: Tensor, solve: Callable[..., tuple[Tensor, Tensor]]) -> Multipliers:
    """For mild plans, in the precision of the cost."""
    plan = gibbs_kernel(system.cost, system.gamma, system.a, system.b)
    g = system.weighted(plan, out)
    ones = torch.ones_like(system.a, dtype=plan.dtype)
    g_rows, g_columns = g.sum(2).unsqueeze(1), torch.bmm(ones, g)
    per_row, columns = reciprocal(plan.sum(2).unsqueeze(1)), torch.bmm(ones, plan)
    per_column = reciprocal(columns)

    def fit_rows(mu: Tensor) -> Tensor:
        return (g_rows - torch.bmm(mu, plan.mT)).mul_(per_row)

    def fit_columns(lam: Tensor) -> Tensor:
        return (g_columns - torch.bmm(lam, plan)).mul_(per_column)

    # A sweep before and after the solve fits the light columns, which its norm misjudges.
    mu = fit_columns(g_rows * per_row)
    rhs = (fit_columns(fit_rows(mu)) - mu).mul_(columns)
    rhs -= columns * rhs.sum(2, keepdim=True)  # rounding error along the null vector
    scale = per_column.sqrt()
    x, solved = solve(plan, per_row, scale, rhs * scale)
    lam = fit_rows(mu.addcmul_(x, scale))
    mu = fit_columns(lam)
    g.addcmul_(plan, lam.mT, value=-1).addcmul_(plan, mu, value=-1)
    return Multipliers(lam.double(), mu.double(), solved)


def _careful(
    system: System, out: Tensor, solve: Callable[[Tensor, Tensor, Tensor], Tensor]
) -> Multipliers:
    """For any plan, in float64: eliminate the rows, let `solve` find μ, and substitute back."""
    cost, gamma, a, b, _, _ = system
    exponent = torch.addcmul(a.mT, cost, gamma, value=-1).add_(b).mul_(LOG2_E)
    shares, heaviest, largest, total = row_shares_(exponent)
    # Keep every allowed pair as a link, so that a gradient can flow through one that underflows.
    shares.add_(exponent > -torch.inf, alpha=FLUSH[torch.float64])
    rows = largest.exp2_().mul_(total)
    plan = shares * rows

    g = system.weighted(plan)
    g_rows = g.sum(2, keepdim=True)
    w = zero_row_sums_(g.addcmul_(shares, g_rows, value=-1), heaviest)
    size = torch.linalg.vector_norm(w, dim=(1, 2))
    mu = solve(plan, shares, w.sum(1, keepdim=True))
    mean_mu = torch.bmm(mu, shares.mT).mT
    out.copy_(zero_row_sums_(w.addcmul_(plan, torch.sub(mean_mu, mu, out=shares)), heaviest))
    leaks = torch.linalg.vector_norm(w.sum(1), dim=1) > LEAK_TOLERANCE * size
    return Multipliers((g_rows * reciprocal(rows) - mean_mu).mT, mu, ~leaks)
