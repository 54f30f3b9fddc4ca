"""`optimal_transport` and `partial_assignment`: pose the problem and shape the answer."""

from collections.abc import Callable

import torch
from torch import Tensor

from ddn_apps.layers.checks import warn_unless_converged
from ddn_apps.layers.eager import never_compiled
from ddn_apps.layers.precision import autocast_off, upcast
from ddn_apps.layers.transport import arguments
from ddn_apps.layers.transport.node import implicit
from ddn_apps.layers.transport.plain import unrolled_sweeps
from ddn_apps.layers.transport.problem import Problem
from ddn_apps.layers.transport.solution import TransportSolution

MAX_ITER = 10_000  # the solvers notice by themselves when they stall, long before this
MAX_UNROLLED = 300
UNROLLED_BYTES = 2**30  # by default, unrolling also stops before it keeps this much


@never_compiled
def optimal_transport(
    cost: Tensor,
    r: Tensor | None = None,
    c: Tensor | None = None,
    *,
    gamma: float | Tensor = 1.0,
    backward: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
) -> TransportSolution:
    """Minimise ⟨P, M⟩ + KL(P ‖ rcᵀ) / γ subject to P1 = r and Pᵀ1 = c.

    Args:
        cost: M, `(b, m, n)` or `(m, n)`. +inf forbids a pair.
        r: row masses `(b, m)` or `(m,)`, non-negative or bool; normalised here, uniform by
            default. A zero marks padding, where the cost is ignored.
        c: column masses, likewise.
        gamma: positive, a float or a tensor `()` or `(b,)`. Larger is sharper.
        backward: `auto`, `cg`, `block` or `full`, which are exact, `approx` or `unrolled`.
        tol: bound on each sample's L1 error in the marginals; 1e-5, or 1e-12 in float64. With 0,
            exactly `max_iter` plain sweeps are run, and nothing warns.
        max_iter: bound on sweeps and Newton steps together.
    """
    batched = arguments.batched(cost)
    rows, columns = arguments.masses("r", r, batched, 1), arguments.masses("c", c, batched, 2)
    if r is not None or c is not None:
        batched = arguments.without_padding(batched, rows, columns)
    arguments.check_cost(cost, batched)
    return _transport(cost, batched, rows, columns, None, gamma, backward, tol, max_iter)


@never_compiled
def partial_assignment(
    cost: Tensor,
    dustbin: float | Tensor,
    *,
    row_mask: Tensor | None = None,
    col_mask: Tensor | None = None,
    gamma: float | Tensor = 1.0,
    backward: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
) -> TransportSolution:
    """Match two sets whose points may have no partner, as transport with a dustbin on each side.

    The plan is `(b, m + 1, n + 1)`, dustbins last, and each real row and column sums to one.

    Args:
        dustbin: the cost of leaving a point unmatched, a float or a tensor `()` or `(b,)`.
        row_mask: `(b, m)` or `(m,)`, True for real points.
        col_mask: likewise for the columns. The other arguments are `optimal_transport`'s.
    """
    batched = arguments.batched(cost)
    rows, columns = (
        arguments.mask("row_mask", row_mask, batched, 1),
        arguments.mask("col_mask", col_mask, batched, 2),
    )
    batch, m, n = batched.shape
    bins = arguments.dustbin_cost(dustbin, batched)
    batched = torch.cat([batched, bins.expand(batch, m, 1)], 2)
    batched = torch.cat([batched, bins.expand(batch, 1, n + 1)], 1)
    # Each dustbin has room for all the points of the other set.
    r = torch.cat([rows, columns.sum(2, keepdim=True)], 2)
    c = torch.cat([columns, rows.sum(2, keepdim=True)], 2)
    if row_mask is not None or col_mask is not None:
        batched = arguments.without_padding(batched, r, c)
    arguments.check_cost(cost, batched)
    mass = r.sum(2, keepdim=True)
    return _transport(cost, batched, r, c, mass, gamma, backward, tol, max_iter)


def _transport(
    like: Tensor,
    cost: Tensor,
    r: Tensor,
    c: Tensor,
    mass: Tensor | None,
    gamma: float | Tensor,
    backward: str,
    tol: float | None,
    max_iter: int | None,
) -> TransportSolution:
    """Solve a checked batch, for plans that sum to `mass` and have the dtype and rank of `like`."""
    arguments.check_options(backward, tol, max_iter)
    if tol is None:
        tol = 1e-12 if cost.dtype == torch.float64 else 1e-5
    gamma = arguments.sharpness(gamma, r)
    problem = Problem(cost, *arguments.normalised(r, c), gamma)

    logarithm: Callable[[], Tensor]
    with autocast_off(cost.device):
        if cost.numel() == 0:
            plan = upcast(cost) * gamma.to(upcast(cost))
            logarithm, error, iterations = plan.clone, r.new_zeros(len(cost)), 0
        elif backward == "unrolled":
            problem = problem._replace(cost=upcast(cost))
            affordable = UNROLLED_BYTES // (2 * problem.cost.nbytes)
            max_iter = max_iter or min(MAX_UNROLLED, max(affordable, 10))
            log_plan, error, iterations = unrolled_sweeps(problem, tol, max_iter)
            plan, logarithm = log_plan.exp(), log_plan.clone
        else:
            plan, logarithm, error, iterations = implicit(
                problem, backward, tol, max_iter or MAX_ITER
            )

    converged = error <= tol
    if tol > 0:
        advice = "raise max_iter, lower gamma, or check that the forbidden pairs leave a plan"
        warn_unless_converged("optimal transport", converged, advice)

    def shaped(values: Tensor) -> Tensor:
        return values if like.ndim == 3 else values[0]

    def scaled_logarithm() -> Tensor:
        log_plan = logarithm()
        if mass is not None:
            log_plan = log_plan + mass.log().to(log_plan.dtype)
        return shaped(log_plan.to(like.dtype))

    if mass is not None:
        plan = plan * mass.to(plan.dtype)
    error = error.to(plan.dtype)
    return TransportSolution(
        shaped(plan.to(like.dtype)), shaped(converged), shaped(error), iterations, scaled_logarithm
    )
