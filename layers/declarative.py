"""The general declarative node: the paper's gradient formula, with every term from autograd."""

from typing import Any

import torch
from torch import Tensor, nn

from ddn_apps.layers.checks import check_entries, check_floating, describe, warn_unless_converged
from ddn_apps.layers.eager import inner_autograd, never_compiled
from ddn_apps.layers.first_order import Gradients, first_order_only
from ddn_apps.layers.precision import autocast_off, upcast


class DeclarativeNode(nn.Module):
    """The layer y(x) = argmin_u f(x, u) subject to h(x, u) = 0.

    A subclass writes `solve`, `objective` and, if it has any, `constraints`. Gradients reach the
    tensor inputs and the node's own parameters. Samples must not depend on one another.
    """

    def solve(self, *xs: Any) -> Tensor:
        """Return the solution `(b, *)`, by any method. It runs under `no_grad`."""
        raise NotImplementedError(f"{type(self).__name__} must define solve(self, *xs)")

    def objective(self, *xs: Any, y: Tensor) -> Tensor:
        """Return f(x, y), of shape `(b,)`."""
        raise NotImplementedError(f"{type(self).__name__} must define objective(self, *xs, y)")

    def constraints(self, *xs: Any, y: Tensor) -> Tensor:
        """Return h(x, y), of shape `(b, p)`. By default there are none."""
        return y.new_zeros(len(y), 0)

    @never_compiled
    def forward(self, *xs: Any) -> Tensor:
        inputs = [x for x in xs if _is_floating(x)]
        if not inputs:
            raise ValueError("a declarative node needs at least one floating-point tensor as input")
        xs = tuple(upcast(x) if _is_floating(x) else x for x in xs)
        with autocast_off(inputs[0].device):
            # Copies, outside inference mode, let `solve` work in place or use an optimiser.
            with inner_autograd(), torch.no_grad():
                y = self.solve(*(x.detach().clone() if isinstance(x, Tensor) else x for x in xs))
            _check_solution(y, xs)
            y = y.detach().to(upcast(inputs[0]))
            tracked = [x for x in (*inputs, *self.parameters()) if x.requires_grad]
            if y.numel() == 0:
                y = y + sum(x.sum() for x in tracked)  # zero gradients, which DDP waits for
            elif torch.is_grad_enabled() and tracked:
                y = self._attach_gradient(xs, y)
        return y.to(inputs[0].dtype)

    def _attach_gradient(self, xs: tuple[Any, ...], y: Tensor) -> Tensor:
        """Make `y` a function of the optimality conditions, and those of `xs` by autograd.

        The conditions are F = (D_Y f − λᵀA, h) = 0. Their derivative in x is (B, C), so autograd
        applies both to a vector without forming either.
        """
        with inner_autograd():
            u = y.flatten().clone().requires_grad_()
            f = self.objective(*xs, y=u.view(y.shape))
            h = self.constraints(*xs, y=u.view(y.shape))
            _check_shapes(f, h, len(y))
            a = _jacobian(h, u)
            slope = _jacobian(f[:, None], u)
            lagrangian = f - (_multipliers(slope, a) * h).sum(1)
            (residual,) = torch.autograd.grad(lagrangian.sum(), u, create_graph=True)
            residual = residual.view(len(y), -1)
            hessian = _jacobian(residual, u)
        corner = a.new_zeros(*h.shape, h.shape[1])
        kkt = torch.cat([torch.cat([hessian, a.mT], 2), torch.cat([a, corner], 2)], 1)
        conditions = torch.cat([residual, h], 1)
        if not kkt.isfinite().all():
            raise ValueError("objective or constraints has a non-finite derivative at the solution")
        inverse = _invert(kkt)[:, : residual.shape[1]]
        _warn_unless_stationary(inverse, conditions.detach(), y)
        solution: Tensor = _ImplicitFunction.apply(conditions, inverse, y)
        return solution


class _ImplicitFunction(torch.autograd.Function):
    """dy = −K⁻¹ dF for K = [[H, Aᵀ], [A, 0]].

    Block elimination of K gives the paper's formula. This form needs no inverse of H alone.
    """

    @staticmethod
    def forward(ctx: Any, conditions: Tensor, inverse: Tensor, y: Tensor) -> Tensor:
        ctx.save_for_backward(inverse, conditions)
        return y.clone()

    @staticmethod
    @first_order_only
    def backward(ctx: Any, saved: tuple[Tensor, ...], v: Tensor) -> Gradients:
        return -(v.reshape(len(v), 1, -1) @ saved[0]).squeeze(1), None, None


def _jacobian(outputs: Tensor, u: Tensor) -> Tensor:
    """The derivative `(b, k, m)` of each sample's `outputs (b, k)` in its part of `u (b·m,)`."""
    batch, count = outputs.shape
    jacobian = u.new_zeros(batch, count, len(u) // batch)
    if outputs.requires_grad:
        for k, output in enumerate(outputs.sum(0)):
            (row,) = torch.autograd.grad(output, u, retain_graph=True, materialize_grads=True)
            jacobian[:, k] = row.view(batch, -1)
    return jacobian


def _multipliers(slope: Tensor, a: Tensor) -> Tensor:
    """λ `(b, p)` with λᵀA = D_Y f. Rows are scaled first, so that none is lost for being small."""
    size = a.abs().amax(2, keepdim=True)
    size = size.masked_fill(size == 0, 1)
    multipliers: Tensor = slope @ torch.linalg.pinv(a / size) / size.mT
    return multipliers.squeeze(1)


def _invert(kkt: Tensor) -> Tensor:
    """A pseudo-inverse, which lets flat minima and redundant constraints through.

    Rows and columns are balanced first, so that a mere difference of units is not taken for either.
    """
    dtype, kkt = kkt.dtype, kkt.double()
    scale = kkt.new_ones(*kkt.shape[:2], 1)
    for _ in range(8):
        largest = (scale * kkt * scale.mT).abs().amax(2, keepdim=True)
        scale = scale * largest.masked_fill(largest == 0, 1).rsqrt()
    rounding = max(1e-12, 4 * torch.finfo(dtype).eps)  # what a zero eigenvalue may have become
    inverse: Tensor = torch.linalg.pinv(scale * kkt * scale.mT, rtol=rounding, hermitian=True)
    return (scale * inverse * scale.mT).to(dtype)


def _warn_unless_stationary(inverse: Tensor, conditions: Tensor, y: Tensor) -> None:
    """The formula holds only at a solution: a Newton step says how far `y` is from one."""
    step = (inverse @ conditions[:, :, None]).norm(dim=(1, 2))
    close = step <= 1e-3 * (1 + y.reshape(len(y), -1).norm(dim=1))
    advice = "it returned a point that is not stationary or not feasible, so the gradient is off"
    warn_unless_converged("solve()", close, advice)


def _check_solution(y: Tensor, xs: tuple[Any, ...]) -> None:
    check_floating("the result of solve()", y)
    if y.ndim == 0:
        raise ValueError(f"the result of solve() must have shape (b, *); got {describe(y)}")
    if not y.isfinite().all():
        for position, x in enumerate(xs):
            if _is_floating(x):
                check_entries(f"input {position}", x, ~x.isnan(), "free of NaN")
        check_entries("the result of solve()", y, y.isfinite(), "finite")


def _check_shapes(f: Tensor, h: Tensor, batch: int) -> None:
    if not isinstance(f, Tensor) or f.shape != (batch,):
        raise ValueError(f"objective() must return shape ({batch},); got {describe(f)}")
    if not f.requires_grad:
        raise ValueError("objective() must be a differentiable function of y")
    if not isinstance(h, Tensor) or h.ndim != 2 or len(h) != batch:
        raise ValueError(f"constraints() must return shape ({batch}, p); got {describe(h)}")


def _is_floating(x: object) -> bool:
    return isinstance(x, Tensor) and x.is_floating_point()
