"""The autograd function that joins the solver to the backward pass."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ddn_apps.layers.checks import check_entries, warn_unless_converged
from ddn_apps.layers.first_order import Gradients, first_order_only
from ddn_apps.layers.precision import upcast
from ddn_apps.layers.transport.gradient import System, adjoint
from ddn_apps.layers.transport.newton import FAR_REACH
from ddn_apps.layers.transport.problem import Problem, groups
from ddn_apps.layers.transport.solver import solve

HUGE_OFFSET = 1e10  # a potential that holds a larger γM has too few digits left for the plan


def implicit(
    problem: Problem, backward: str, tol: float, max_iter: int
) -> tuple[Tensor, Callable[[], Tensor], Tensor, int]:
    """The plan, a function that gives its logarithm, the error and the iterations."""
    cost, r, c, gamma = problem
    options = backward, tol, max_iter
    plan, link, a, b, error, mild, iterations = _Node.apply(*problem, *options)
    if not mild.all() and (_has_huge_entry(a, b) or float(error.amax()) > tol > 0):
        # Such a cost is most likely a masked score, and no shift would keep the others' digits.
        valid = cost.detach() * gamma >= -FAR_REACH
        check_entries("cost", cost, valid, f"at least {-FAR_REACH:g} / gamma (+inf forbids a pair)")
        # Plain sweeps start with the rows, so only those can shift without changing their course.
        for axis in (2, 1) if tol > 0 else (2,):
            cost = _without_huge_offsets(cost, gamma, axis)
    if cost is not problem.cost:
        plan, link, a, b, error, _, iterations = _Node.apply(cost, r, c, gamma, *options)
    return plan, _deferred_log_plan(link, cost, gamma, a, b), error, iterations


def _has_huge_entry(*potentials: Tensor) -> bool:
    return float(torch.cat(potentials, 2).nan_to_num_(neginf=0.0).abs_().amax()) > HUGE_OFFSET


def _without_huge_offsets(cost: Tensor, gamma: Tensor, axis: int) -> Tensor:
    """Shift the rows or columns that a mask has filled with a huge number. The plan is the same."""
    lowest = cost.detach().amin(axis, keepdim=True).nan_to_num_(posinf=0.0)
    huge = lowest * gamma > HUGE_OFFSET
    return upcast(cost) - lowest * huge if huge.any() else cost


class _Node(torch.autograd.Function):
    """Takes the fields of a `Problem`, and keeps only the cost and the potentials for backward.

    The second output stands in for log P: zeros that take no memory, through which its gradient
    arrives. `_deferred_log_plan` adds the values.
    """

    @staticmethod
    def forward(
        ctx: Any,
        cost: Tensor,
        r: Tensor,
        c: Tensor,
        gamma: Tensor,
        backward: str,
        tol: float,
        max_iter: int,
    ) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, int]:
        problem = Problem(upcast(cost.detach()), r.detach(), c.detach(), gamma.detach())
        plan, a, b, error, mild, iterations = solve(problem, tol, max_iter)
        ctx.backward = backward
        ctx.save_for_backward(cost, gamma, a, b, mild)
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(a, b, error, mild)
        return plan, plan.new_zeros(()).expand_as(plan), a, b, error, mild, iterations

    @staticmethod
    @first_order_only
    def backward(
        ctx: Any, saved: tuple[Tensor, ...], v: Tensor | None, u: Tensor | None, *_: None
    ) -> Gradients:
        if v is None and u is None:
            return (None,) * 7
        cost, gamma, a, b, mild = saved
        system = System(upcast(cost), gamma, a, b, v, u)
        d_cost = system.cost.new_empty(cost.shape)
        d_r, d_c, d_gamma = torch.empty_like(a), torch.empty_like(b), torch.zeros_like(gamma)
        solved = torch.empty_like(mild)
        with torch.inference_mode():
            for group in groups(cost):
                part, w = system.select(group).without_forbidden(), d_cost[group]
                d_r[group], d_c[group], solved[group] = adjoint(part, mild[group], ctx.backward, w)
                if ctx.needs_input_grad[3]:
                    weighted_cost = part.cost.nan_to_num(posinf=0.0).mul_(w)
                    d_gamma[group] = -weighted_cost.sum((1, 2), keepdim=True)
                w *= -part.gamma.to(w.dtype)
        advice = "the loss reads log_plan across links too weak for float64; lower gamma"
        warn_unless_converged("the gradient of optimal transport", solved, advice)
        return d_cost, d_r, d_c, d_gamma, None, None, None


def _deferred_log_plan(
    link: Tensor, cost: Tensor, gamma: Tensor, a: Tensor, b: Tensor
) -> Callable[[], Tensor]:
    """A function that computes log P from the node's outputs, should anyone ask for it."""
    gamma, version = gamma.detach().clone(), _version(cost)

    def log_plan() -> Tensor:
        if _version(cost) != version:
            raise RuntimeError("cost was changed in place before log_plan was first read")
        with torch.no_grad():
            values = torch.addcmul(a.mT, cost, gamma, value=-1).add_(b).to(link.dtype)
        return link + values

    return log_plan


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version
