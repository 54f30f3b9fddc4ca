"""The autograd function that joins the solver to the backward pass."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ddn_apps.layers.checks import warn_unless_converged
from ddn_apps.layers.first_order import Gradients, first_order_only
from ddn_apps.layers.precision import upcast
from ddn_apps.layers.transport.gradient import System, adjoint
from ddn_apps.layers.transport.problem import Problem, groups
from ddn_apps.layers.transport.solver import solve


class TransportNode(torch.autograd.Function):
    """Takes the fields of a `Problem`, and keeps only the cost and the potentials for backward.

    The second output stands in for log P: zeros that take no memory, through which its gradient
    arrives. `deferred_log_plan` adds the values.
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
    ) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, int]:
        problem = Problem(upcast(cost.detach()), r.detach(), c.detach(), gamma.detach())
        plan, a, b, error, mild, iterations = solve(problem, tol, max_iter)
        ctx.backward = backward
        ctx.save_for_backward(cost, gamma, a, b, mild)
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(error)
        return plan, plan.new_zeros(()).expand_as(plan), a, b, error, iterations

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


def deferred_log_plan(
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
