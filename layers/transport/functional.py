"""`optimal_transport` and `partial_assignment`: check the arguments and pose the problem."""

import math
from functools import partial
from numbers import Real

import torch
from torch import Tensor

from ddn_apps.layers.checks import (
    check_entries,
    check_floating,
    check_name,
    check_stopping,
    describe,
    non_negative_weights,
    positive_per_sample,
    warn_unless_converged,
)
from ddn_apps.layers.precision import autocast_off, upcast
from ddn_apps.layers.transport.node import TransportNode
from ddn_apps.layers.transport.plain import unrolled_sweeps
from ddn_apps.layers.transport.problem import Problem
from ddn_apps.layers.transport.solution import TransportSolution

BACKWARD_METHODS = ("auto", "cg", "block", "full", "approx", "unrolled")
MAX_ITER = 10_000  # the solvers notice by themselves when they stall, long before this
MAX_UNROLLED = 300
UNROLLED_BYTES = 2**30  # by default, unrolling also stops before it keeps this much


@torch.compiler.disable  # type: ignore[untyped-decorator]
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
    batched = _batched(cost)
    rows, columns = _masses("r", r, batched, 1), _masses("c", c, batched, 2)
    if r is not None or c is not None:
        batched = _without_padding(batched, rows, columns)
    _check_cost(cost, batched)
    return _transport(cost, batched, rows, columns, None, gamma, backward, tol, max_iter)


@torch.compiler.disable  # type: ignore[untyped-decorator]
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
    batched = _batched(cost)
    rows, columns = _mask("row_mask", row_mask, batched, 1), _mask("col_mask", col_mask, batched, 2)
    batch, m, n = batched.shape
    bins = _dustbin(dustbin, batched)
    batched = torch.cat([batched, bins.expand(batch, m, 1)], 2)
    batched = torch.cat([batched, bins.expand(batch, 1, n + 1)], 1)
    # Each dustbin has room for all the points of the other set.
    r = torch.cat([rows, columns.sum(2, keepdim=True)], 2)
    c = torch.cat([columns, rows.sum(2, keepdim=True)], 2)
    if row_mask is not None or col_mask is not None:
        batched = _without_padding(batched, r, c)
    _check_cost(cost, batched)
    mass = r.sum(2, keepdim=True)
    return _transport(cost, batched, r, c, mass, gamma, backward, tol, max_iter)


def check_options(backward: str, tol: float | None, max_iter: int | None) -> None:
    """Check the arguments that choose the method."""
    check_name("backward", backward, BACKWARD_METHODS)
    check_stopping(tol, max_iter)
    if tol == 0 and max_iter is None:
        raise ValueError("tol=0 runs exactly max_iter sweeps, so max_iter is needed; got None")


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
    check_options(backward, tol, max_iter)
    if tol is None:
        tol = 1e-12 if cost.dtype == torch.float64 else 1e-5
    gamma = positive_per_sample("gamma", gamma, r)[:, None, None]
    problem = Problem(cost, *_normalised(r, c), gamma)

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
            outputs = TransportNode.apply(*problem, backward, tol, max_iter or MAX_ITER)
            plan, link, a, b, error, iterations = outputs
            logarithm = partial(_log_plan, link, cost, _version(cost), gamma.detach().clone(), a, b)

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


def _log_plan(
    link: Tensor, cost: Tensor, version: int, gamma: Tensor, a: Tensor, b: Tensor
) -> Tensor:
    if _version(cost) != version:
        raise RuntimeError("cost was changed in place before log_plan was first read")
    with torch.no_grad():
        values = torch.addcmul(a.mT, cost, gamma, value=-1).add_(b).to(link.dtype)
    return link + values


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


def _batched(cost: Tensor) -> Tensor:
    check_floating("cost", cost)
    if cost.ndim not in (2, 3):
        raise ValueError(f"cost must have shape (b, m, n) or (m, n); got {describe(cost)}")
    return cost if cost.ndim == 3 else cost[None]


def _masses(name: str, masses: Tensor | None, cost: Tensor, axis: int) -> Tensor:
    """Checked masses `(b, 1, k)`, in float64, for the given axis of the cost."""
    batch, size = len(cost), cost.shape[axis]
    one = cost.new_ones((), dtype=torch.float64)
    if masses is None:
        return one.expand(batch, 1, size)
    masses = non_negative_weights(name, masses, [(batch, size), (size,)], one)
    if masses.requires_grad:
        masses = masses.masked_fill(masses == 0, 0.0)  # padding gets no gradient
    return masses.expand(batch, size).unsqueeze(1)


def _mask(name: str, mask: Tensor | None, cost: Tensor, axis: int) -> Tensor:
    if mask is not None and not (isinstance(mask, Tensor) and mask.dtype == torch.bool):
        raise ValueError(f"{name} must be a bool tensor; got {describe(mask)}")
    return _masses(name, mask, cost, axis)


def _dustbin(dustbin: float | Tensor, cost: Tensor) -> Tensor:
    """The checked dustbin cost, `(b, 1, 1)` or `(1, 1, 1)`."""
    if isinstance(dustbin, Real) and not isinstance(dustbin, bool):
        dustbin = torch.tensor(float(dustbin), dtype=torch.float64)
    if not isinstance(dustbin, Tensor) or dustbin.shape not in ((), (len(cost),)):
        wanted = f"a number or a tensor of shape () or ({len(cost)},)"
        raise ValueError(f"dustbin must be {wanted}; got {describe(dustbin)}")
    check_entries("dustbin", dustbin, dustbin.isfinite(), "finite")
    return dustbin.to(cost.device, upcast(cost[:0]).dtype).reshape(-1, 1, 1)


def _without_padding(cost: Tensor, r: Tensor, c: Tensor) -> Tensor:
    """Forbid every pair in the padding, whatever it holds."""
    if r.all() and c.all():
        return cost
    return cost.masked_fill(r.mT == 0, math.inf).masked_fill_(c == 0, math.inf)


def _check_cost(given: Tensor, cost: Tensor) -> None:
    """Refuse NaN and −inf in `cost`, and name their place in the tensor that was `given`."""
    if cost.numel() and not cost.detach().amin() > -math.inf:
        valid = (cost > -math.inf)[:, : given.shape[-2], : given.shape[-1]]
        check_entries("cost", given, valid.reshape(given.shape), "finite or +inf")


def _normalised(r: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
    """Masses that sum to one, or zeros on both sides if either set is empty."""
    r_total, c_total = r.sum(2, keepdim=True), c.sum(2, keepdim=True)
    empty = (r_total == 0) | (c_total == 0)
    return r / r_total.masked_fill(empty, math.inf), c / c_total.masked_fill(empty, math.inf)
