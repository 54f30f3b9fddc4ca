"""The solver and its gradient as one autograd function, run on cache-sized groups of samples."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ddn_apps.layers.first_order import Gradients, first_order_only
from ddn_apps.layers.pooling.gradient import differentiate
from ddn_apps.layers.pooling.penalties import Penalty
from ddn_apps.layers.pooling.sets import Sets, make_sets
from ddn_apps.layers.pooling.solver import Minimum, minimise

GROUP_ELEMENTS = 1 << 21
TEMPORARIES = 4  # values for each point that are alive at once, beside its channels


class Options(NamedTuple):
    penalty: Penalty
    channelwise: bool
    backward: str
    tol: float | None
    max_iter: int | None


def minimise_in_groups(
    x: Tensor, weights: Tensor | None, alpha: Tensor, options: Options
) -> Minimum:
    """Solve for `x (b, m, n)`, `weights (b, n)` and `alpha (b,)`."""
    # Distances are kept only where they are small beside x, and so costly to find again.
    keep = not options.channelwise and 25 * alpha.element_size() <= x.shape[1] * x.element_size()
    parts = []
    for sets, _, _ in _groups(x, weights, alpha, options):
        part = minimise(sets, options.tol, options.max_iter)
        parts.append(part if keep else part._replace(s=None))
    if len(parts) == 1:
        return parts[0]
    y, s, influence, converged, careful, iterations = zip(*parts, strict=True)
    return Minimum(
        torch.cat(y), torch.cat(s) if keep else None, torch.cat(influence),
        torch.cat(converged), torch.cat(careful), max(iterations),
    )  # fmt: skip


class ImplicitGradient(torch.autograd.Function):
    """Return a `minimum` found without autograd as `(b, m)`, a function of its inputs."""

    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        weights: Tensor | None,
        alpha: Tensor,
        minimum: Minimum,
        options: Options,
    ) -> Tensor:
        ctx.options = options
        ctx.save_for_backward(x, weights, alpha, minimum.y, minimum.s, minimum.careful)
        return minimum.y.reshape(x.shape[:2]).to(x.dtype, copy=True)

    @staticmethod
    @first_order_only
    def backward(ctx: Any, saved: tuple[Tensor, ...], v: Tensor) -> Gradients:
        x, weights, alpha, y, s, careful = saved
        _, for_weights, for_alpha, *_ = ctx.needs_input_grad
        v = v.to(alpha.dtype).reshape(y.shape).contiguous()
        grad_x = torch.empty_like(x)
        by_weight, by_alpha, per_sample = [], [], len(y) // len(x)

        for sets, samples, rows in _groups(x, weights, alpha, ctx.options):
            target = grad_x[samples]
            if target.is_contiguous():
                target = target.view(sets.x.shape)  # channelwise, a row for each problem
            in_place = target.shape == sets.x.shape and target.dtype == sets.x.dtype
            out = target if in_place else torch.empty_like(sets.x)
            sensitivity = differentiate(
                sets, y[rows], None if s is None else s[rows], careful[rows], v[rows],
                method=ctx.options.backward, out=out, sensitivity=for_weights or for_alpha,
            )  # fmt: skip
            if not in_place:
                target.copy_(out.view(target.shape))
            if sensitivity is not None:
                by_weight.append(sensitivity.weights.view(-1, per_sample, x.shape[2]).sum(1))
                by_alpha.append(sensitivity.alpha.view(-1, per_sample).sum(1))

        if weights is not None:
            grad_x[~weights.any(1)] = 0  # the stand-ins for empty sets
        grad_weights = grad_alpha = None
        if for_weights:
            grad_weights = torch.where(weights > 0, torch.cat(by_weight) / weights, 0.0)
        if for_alpha:
            grad_alpha = torch.cat(by_alpha) / alpha
        return grad_x, grad_weights, grad_alpha, None, None


def _groups(
    x: Tensor, weights: Tensor | None, alpha: Tensor, options: Options
) -> Iterator[tuple[Sets, slice, slice]]:
    """Yield groups of problems, each with its slice of the samples and of all the problems.

    The solver reads a group many times, so on a CPU it should stay in the cache.
    """
    b, m, n = x.shape
    per_sample = m if options.channelwise else 1
    elements = b * (m + TEMPORARIES * per_sample) * n
    count = -(-elements // GROUP_ELEMENTS) if x.device.type == "cpu" else 1
    size = -(-b // count)
    for first in range(0, b, size):
        samples = slice(first, first + size)
        part = None if weights is None else weights[samples]
        sets = make_sets(x[samples], part, alpha[samples], options.penalty, options.channelwise)
        yield sets, samples, slice(first * per_sample, (first + size) * per_sample)
