"""A decorator for hand-written backward passes, whose own derivative would be wrong."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor

from ddn_apps.layers.precision import autocast_off

Gradients = tuple[Tensor | None, ...]


def first_order_only(backward: Callable[..., Gradients]) -> Callable[..., Gradients]:
    """Run `backward(ctx, saved, *incoming)` without autograd or autocast; refuse its derivative.

    `saved` is `ctx.saved_tensors`, which activation checkpointing lets us unpack only once. It
    must hold an output of the function or all its differentiable inputs.

    PyTorch's `once_differentiable` is not enough: it raises only if the incoming gradient requires
    grad, so a gradient penalty on `y.sum()` would silently lose a term.
    """

    @functools.wraps(backward)
    def guarded(ctx: Any, *incoming: Tensor | None) -> Gradients:
        saved = ctx.saved_tensors
        tensors = [tensor for tensor in (*saved, *incoming) if tensor is not None]
        with torch.no_grad(), autocast_off(tensors[0].device):
            gradients = backward(ctx, saved, *incoming)
        if not torch.is_grad_enabled():
            return gradients
        return tuple(None if g is None else _Refusal.apply(g, *tensors) for g in gradients)

    return guarded


class _Refusal(torch.autograd.Function):
    """Tie a gradient to everything it depends on, by a link that raises if it is followed."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor) -> NoReturn:
        raise RuntimeError(
            "this declarative layer has no second derivative; pooling and transport have one "
            "with backward='unrolled'"
        )
